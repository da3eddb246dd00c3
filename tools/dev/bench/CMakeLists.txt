pkg_check_modules(NULLFS_FUSE REQUIRED IMPORTED_TARGET fuse3>=3.12)

add_executable(nullfs nullfs.c)
target_compile_definitions(nullfs PRIVATE FUSE_USE_VERSION=312)
target_link_libraries(nullfs PRIVATE PkgConfig::NULLFS_FUSE)

# A yardstick must cost the same whatever the daemon is built with.
target_compile_options(nullfs PRIVATE -fno-sanitize=all)
target_link_options(nullfs PRIVATE -fno-sanitize=all)
