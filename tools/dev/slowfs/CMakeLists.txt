pkg_check_modules(SLOWFS_FUSE REQUIRED IMPORTED_TARGET fuse3>=3.12)

add_executable(slowfs call.c caller.c commands.c control.c disguise.c faults.c locks.c main.c
                      nodes.c ops_data.c ops_names.c)
target_compile_definitions(slowfs PRIVATE FUSE_USE_VERSION=312)
target_link_libraries(slowfs PRIVATE PkgConfig::SLOWFS_FUSE Threads::Threads)

# slowfs is the yardstick: it must cost the same whatever the daemon is built with.
target_compile_options(slowfs PRIVATE -fno-sanitize=all)
target_link_options(slowfs PRIVATE -fno-sanitize=all)
