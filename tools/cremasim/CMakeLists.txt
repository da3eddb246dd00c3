add_executable(cremasim
  console.c formats.c main.c options.c plot.c replay_lru.c replay_opt.c replay_policy.c report.c
  trace.c ${CREMA_UNPACKER})
target_include_directories(cremasim PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_include_directories(cremasim SYSTEM PRIVATE ${XXHASH_INCLUDE_DIRS})
target_link_libraries(cremasim PRIVATE crema_internal cremafs_base
  crema_with_gzip crema_with_xz crema_with_zstd m)
install(TARGETS cremasim)
