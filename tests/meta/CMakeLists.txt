crema_unit_test(test_meta
  SOURCES main.c fixture.c test_aging.c test_attributes.c test_freshness.c test_identity.c
          test_invariants.c test_random.c test_tree.c
  LIBRARIES cremafs_meta)
