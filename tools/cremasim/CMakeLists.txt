pkg_check_modules(PACKERS REQUIRED IMPORTED_TARGET zlib liblzma libzstd)

add_executable(cremasim
  console.c formats.c lines.c main.c options.c plot.c replay_lru.c replay_opt.c replay_policy.c
  report.c trace.c unpack.c)
target_include_directories(cremasim PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_include_directories(cremasim SYSTEM PRIVATE ${XXHASH_INCLUDE_DIRS})
target_link_libraries(cremasim PRIVATE crema_internal PkgConfig::PACKERS m)
install(TARGETS cremasim)
