# The policy's sources are compiled in, so that the linker can route their calloc to the tests.
include(${PROJECT_SOURCE_DIR}/src/cache/policy.cmake)
crema_unit_test(test_policy
  SOURCES main.c rig.c test_admission.c test_history.c test_segments.c test_workloads.c
          ../cache/lists.c ${CREMA_POLICY_SOURCES}
  LIBRARIES m)
target_link_options(test_policy PRIVATE LINKER:--wrap=calloc)
