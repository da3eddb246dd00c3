add_library(cache_fixture STATIC fixture.c lists.c structure.c)
target_include_directories(cache_fixture PRIVATE ${PROJECT_SOURCE_DIR}/src)
target_link_libraries(cache_fixture PUBLIC crema_internal PkgConfig::CHECK)

foreach(topic basics collisions expiry lifetime loader memory model recording threads transfer writer)
  crema_unit_test(cache_${topic} SOURCES test_${topic}.c LIBRARIES cache_fixture)
endforeach()
target_link_options(cache_memory PRIVATE
  LINKER:--wrap=malloc,--wrap=calloc,--wrap=aligned_alloc,--wrap=free)

if(CREMA_SANITIZE)
  set(package_cflags -fsanitize=${CREMA_SANITIZE})
endif()
add_test(NAME cache_package
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/package.sh ${PROJECT_SOURCE_DIR} ${PROJECT_BINARY_DIR})
set_tests_properties(cache_package PROPERTIES LABELS unit TIMEOUT 300
  ENVIRONMENT "CC=${CMAKE_C_COMPILER};CFLAGS=${package_cflags}")
