file(GLOB scripts CONFIGURE_DEPENDS *.bash)
foreach(script IN LISTS scripts)
  cmake_path(GET script STEM program)
  install(FILES ${script} RENAME ${program}
          DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
endforeach()
