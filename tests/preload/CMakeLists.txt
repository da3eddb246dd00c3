add_library(libfuse_calls MODULE libfuse_calls.c)
set_target_properties(libfuse_calls PROPERTIES PREFIX ""
                      LIBRARY_OUTPUT_DIRECTORY ${CMAKE_CURRENT_BINARY_DIR})
target_link_libraries(libfuse_calls PRIVATE ${CMAKE_DL_LIBS})
