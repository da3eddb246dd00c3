find_program(PYTEST NAMES pytest-3 pytest)
if(CREMA_TEST_STRICT)
  set(flags --no-skips)
endif()
if(PYTEST)
  add_test(NAME layers COMMAND ${PYTEST} -q --build-dir=${PROJECT_BINARY_DIR} ${flags}
                              ${CMAKE_CURRENT_SOURCE_DIR})
else()
  add_test(NAME layers COMMAND sh -c "echo pytest is not installed; exit 77")
endif()
set_tests_properties(layers PROPERTIES LABELS unit TIMEOUT 300 SKIP_RETURN_CODE 77
                     ENVIRONMENT PYTHONDONTWRITEBYTECODE=1)
