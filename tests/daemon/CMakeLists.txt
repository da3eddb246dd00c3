crema_unit_test(test_daemon
  SOURCES main.c scratch.c test_advisor.c test_copy_filter.c test_heat.c
          test_histogram.c test_log.c test_memory.c test_options.c
          test_pressure.c test_quantity.c test_read_queue.c test_records.c test_retry.c
          test_rules.c test_tables.c test_traits.c test_workers.c
  LIBRARIES cremafs_daemon cremafs_base m)
target_link_options(test_daemon PRIVATE
  LINKER:--wrap=calloc,--wrap=pthread_create,--wrap=pthread_join,--wrap=fstatvfs64)
