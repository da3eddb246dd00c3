pkg_check_modules(MEMCACHED REQUIRED IMPORTED_TARGET libmemcached>=1.1)
pkg_check_modules(SODIUM REQUIRED IMPORTED_TARGET libsodium>=1.0.18)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.c)
add_library(cremafs_tier STATIC ${sources})
target_link_libraries(cremafs_tier PUBLIC cremafs_backing PkgConfig::MEMCACHED PkgConfig::SODIUM)
