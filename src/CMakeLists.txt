add_subdirectory(cache)

pkg_check_modules(FUSE3 REQUIRED IMPORTED_TARGET fuse3>=3.14)
pkg_check_modules(URING REQUIRED IMPORTED_TARGET liburing>=2.2)
pkg_check_modules(MOUNT REQUIRED IMPORTED_TARGET mount)
pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)

# One library a layer, from the bottom up. Each includes only those before it.
function(crema_layer name)
  file(GLOB sources CONFIGURE_DEPENDS ${name}/*.c)
  list(FILTER sources EXCLUDE REGEX "/main\\.c$")
  add_library(cremafs_${name} STATIC ${sources})
  target_include_directories(cremafs_${name} PUBLIC ${CMAKE_CURRENT_SOURCE_DIR})
  target_link_libraries(cremafs_${name} PUBLIC ${ARGN})
endfunction()

crema_layer(base Threads::Threads)
crema_layer(rules cremafs_base)
crema_layer(plugin cremafs_base ${CMAKE_DL_LIBS})
target_include_directories(cremafs_plugin PUBLIC ${PROJECT_SOURCE_DIR}/include)
crema_layer(backing cremafs_base PkgConfig::URING PkgConfig::MOUNT)
add_subdirectory(tier)
crema_layer(pages cremafs_tier crema_static)
# The advisor runs the policy by itself, and libcrema hides its own copy.
include(cache/policy.cmake)
target_sources(cremafs_pages PRIVATE ${CREMA_POLICY_SOURCES})
crema_layer(fs cremafs_plugin cremafs_rules cremafs_pages PkgConfig::FUSE3)
target_compile_definitions(cremafs_fs PUBLIC FUSE_USE_VERSION=314)
crema_layer(daemon cremafs_fs PkgConfig::SYSTEMD)

add_executable(cremafs daemon/main.c)
target_link_libraries(cremafs PRIVATE cremafs_daemon)
install(TARGETS cremafs)
