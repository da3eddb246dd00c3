crema_unit_test(test_daemon
  SOURCES main.c scratch.c test_advisor.c test_copy_filter.c test_heat.c
          test_histogram.c test_log.c test_memory.c test_options.c
          test_pressure.c test_quantity.c test_pacer.c test_read_queue.c test_records.c test_retry.c
          test_rules.c test_slab.c test_tables.c test_traits.c test_workers.c
  LIBRARIES cremafs_daemon cremafs_base m)
target_link_options(test_daemon PRIVATE
  LINKER:--wrap=calloc,--wrap=pthread_create,--wrap=pthread_join,--wrap=fstatvfs64)

# These are long and have one thread, so they are a test of their own that a run can leave out.
set_property(TEST test_daemon APPEND PROPERTY ENVIRONMENT CK_EXCLUDE_TAGS=simulation)
add_test(NAME test_simulations COMMAND test_daemon)
set_tests_properties(test_simulations PROPERTIES LABELS unit TIMEOUT 300
                     ENVIRONMENT "CK_DEFAULT_TIMEOUT=120;CK_INCLUDE_TAGS=simulation")
