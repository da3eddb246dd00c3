crema_unit_test(test_predict
  SOURCES main.c replay.c test_allowance.c test_bandwidth.c test_history.c test_patterns.c
          test_places.c
  LIBRARIES cremafs_predict)
