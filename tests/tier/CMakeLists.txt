if(CREMA_HAS_MEMCACHED)
  set(shared_tier_tests memcached.c test_servers.c test_shared.c)
endif()
crema_unit_test(test_tier
  SOURCES main.c fixture.c ../daemon/scratch.c test_admission.c test_damage.c test_disk.c
          test_folder.c test_names.c ${shared_tier_tests}
  LIBRARIES cremafs_tier)
target_link_options(test_tier PRIVATE LINKER:--wrap=pwrite64,--wrap=log_at)
set_tests_properties(test_tier PROPERTIES SKIP_RETURN_CODE 77)
