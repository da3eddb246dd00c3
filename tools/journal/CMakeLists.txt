add_library(journal MODULE journal.c)
set_target_properties(journal PROPERTIES PREFIX "" LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)
target_include_directories(journal PRIVATE ${PROJECT_SOURCE_DIR}/include)
target_link_libraries(journal PRIVATE Threads::Threads)

# Not under the architecture's folder, so that an fstab line can name it on any machine.
install(TARGETS journal DESTINATION lib/cremafs)
install(FILES journal.c DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples)
