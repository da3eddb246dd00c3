add_executable(replay_api replay_api.c)
target_link_libraries(replay_api PRIVATE crema)

find_program(PYTEST NAMES pytest-3 pytest)
if(PYTEST)
  add_test(NAME cremasim
    COMMAND ${PYTEST} -q --build-dir=${PROJECT_BINARY_DIR} ${CMAKE_CURRENT_SOURCE_DIR})
else()
  add_test(NAME cremasim COMMAND sh -c "echo pytest is not installed; exit 77")
endif()
set_tests_properties(cremasim PROPERTIES LABELS unit TIMEOUT 300 SKIP_RETURN_CODE 77
                     ENVIRONMENT PYTHONDONTWRITEBYTECODE=1)
