# The plug-ins that tests/mount/test_plugins.py loads.
foreach(name probe probe_of_the_future)
  add_library(${name} MODULE probe.c)
  target_include_directories(${name} PRIVATE ${PROJECT_SOURCE_DIR}/include)
  set_target_properties(${name} PROPERTIES PREFIX ""
                        LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
endforeach()
target_compile_definitions(probe_of_the_future PRIVATE PROBE_VERSION=99)
