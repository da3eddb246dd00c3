file(GLOB pages CONFIGURE_DEPENDS *.md *.svg)
install(FILES ${PROJECT_SOURCE_DIR}/README.md TYPE DOC)
install(FILES ${pages} DESTINATION ${CMAKE_INSTALL_DOCDIR}/docs)

foreach(section 1 5)
  file(GLOB manuals CONFIGURE_DEPENDS man/*.${section})
  install(FILES ${manuals} DESTINATION ${CMAKE_INSTALL_MANDIR}/man${section})
endforeach()
