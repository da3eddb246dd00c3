# libcrema. `crema` and `crema_static` show the public functions alone; `crema_internal` shows
# everything, for tests and tools that reach inside.
include(policy.cmake)
pkg_check_modules(XXHASH REQUIRED libxxhash>=0.8) # only its header is used

add_library(crema_objects OBJECT
  cache.c claim.c edit.c entry.c expiry.c find.c get.c loader.c loader_pool.c maintenance.c
  read_buffer.c readers.c table.c timer_wheel.c transfer.c writer.c ${CREMA_POLICY_SOURCES})
set_target_properties(crema_objects PROPERTIES POSITION_INDEPENDENT_CODE ON)
target_include_directories(crema_objects PRIVATE ${PROJECT_SOURCE_DIR}/include ${PROJECT_SOURCE_DIR}/src)
target_include_directories(crema_objects SYSTEM PRIVATE ${XXHASH_INCLUDE_DIRS})
# objcopy, below, cannot hide symbols in objects made for link-time optimisation.
target_compile_options(crema_objects PRIVATE -fno-semantic-interposition -fno-lto)

# One object with only crema_* left global, so that inner names cannot clash with a program's.
add_custom_command(OUTPUT crema.o
  COMMAND ${CMAKE_LINKER} -r -o crema.o $<TARGET_OBJECTS:crema_objects>
  COMMAND ${CMAKE_OBJCOPY} --wildcard --keep-global-symbol=crema_* crema.o
  DEPENDS crema_objects $<TARGET_OBJECTS:crema_objects>
  COMMAND_EXPAND_LISTS VERBATIM)

add_library(crema SHARED $<TARGET_OBJECTS:crema_objects>)
add_library(crema_static STATIC crema.o)
add_library(crema_internal STATIC $<TARGET_OBJECTS:crema_objects>)
foreach(library crema crema_static crema_internal)
  target_include_directories(${library} PUBLIC
    $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>
    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_libraries(${library} PRIVATE Threads::Threads m)
endforeach()
set_target_properties(crema_static PROPERTIES OUTPUT_NAME crema LINKER_LANGUAGE C)
set_target_properties(crema PROPERTIES VERSION ${PROJECT_VERSION} SOVERSION 0
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/libcrema.map)
target_link_options(crema PRIVATE LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/libcrema.map)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(cremaConfigVersion.cmake COMPATIBILITY SameMajorVersion)
# Relative paths keep the file true under `cmake --install --prefix`.
file(RELATIVE_PATH CREMA_PC_TO_INCLUDE
  ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(libcrema.pc.in libcrema.pc @ONLY)

set(package_directory ${CMAKE_INSTALL_LIBDIR}/cmake/crema)
install(TARGETS crema crema_static EXPORT cremaTargets COMPONENT library)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/include/crema TYPE INCLUDE COMPONENT library)
install(EXPORT cremaTargets NAMESPACE crema:: DESTINATION ${package_directory} COMPONENT library)
install(FILES cremaConfig.cmake ${CMAKE_CURRENT_BINARY_DIR}/cremaConfigVersion.cmake
  DESTINATION ${package_directory} COMPONENT library)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/libcrema.pc
  DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT library)
