# Defines crema::crema (shared) and crema::crema_static.
include(CMakeFindDependencyMacro)
find_dependency(Threads)
include(${CMAKE_CURRENT_LIST_DIR}/cremaTargets.cmake)
