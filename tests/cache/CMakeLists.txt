add_library(cache_fixture STATIC fixture.c structure.c)
target_include_directories(cache_fixture PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(cache_fixture PUBLIC crema_internal PkgConfig::CHECK)

foreach(topic threads)
  crema_unit_test(cache_${topic} SOURCES test_${topic}.c LIBRARIES cache_fixture)
endforeach()
