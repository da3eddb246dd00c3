# Each test file, here and in ../model, is one CTest test, so that files run side by side.
option(CREMA_TEST_STRICT "A skipped mount test is a failure" OFF)
option(CREMA_TEST_FULL "Mount tests use every mode and engine, and their full sizes" OFF)
option(CREMA_TEST_SHORT "Mount tests leave out long tests, and those that ASan runs" OFF)

# Debian's name comes first: a plain `pytest` may belong to some other Python.
find_program(PYTEST NAMES pytest-3 pytest)
if(NOT PYTEST AND CREMA_TEST_STRICT)
  message(FATAL_ERROR "The mount tests need pytest")
endif()

set(flags --build-dir=${PROJECT_BINARY_DIR})
set(timeout_s 600)
if(CREMA_TEST_STRICT)
  list(APPEND flags --no-skips)
endif()
if(CREMA_TEST_SHORT)
  list(APPEND flags --short)
endif()
if(CREMA_TEST_FULL)
  list(APPEND flags --full)
  set(timeout_s 7200)
endif()

# Each file is a pytest of its own, so its start should be quick.
set(environment PYTHONDONTWRITEBYTECODE=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1)

file(GLOB test_files CONFIGURE_DEPENDS test_*.py ../model/test_*.py)
if(CREMA_TEST_FULL)
  list(APPEND test_files ${CMAKE_CURRENT_SOURCE_DIR}/../soak/test_soak.py)
endif()
foreach(file IN LISTS test_files)
  string(REGEX REPLACE ".*/test_(.*)\\.py" "mount_\\1" name ${file})
  if(PYTEST)
    add_test(NAME ${name} COMMAND ${PYTEST} -q ${flags} ${file})
  else()
    add_test(NAME ${name} COMMAND sh -c "echo pytest is not installed; exit 77")
  endif()
  set_tests_properties(${name} PROPERTIES LABELS mount TIMEOUT ${timeout_s} SKIP_RETURN_CODE 77
                       ENVIRONMENT "${environment}")
endforeach()

if(CREMA_TEST_FULL) # it times its calls
  set_tests_properties(mount_soak PROPERTIES RUN_SERIAL ON)
endif()
set_property(TEST mount_smoke APPEND PROPERTY LABELS smoke)

# The longest start first.
set_tests_properties(mount_resources mount_programs mount_stale_data mount_sick_backing
                     mount_comparison mount_replaced_files mount_bucket_writing
                     mount_small_files mount_hit_estimate mount_model mount_restart
                     PROPERTIES COST 100)
