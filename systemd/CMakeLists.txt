# systemd looks for units under lib/ on every architecture, and for programs in /usr and /usr/local.
if(CREMA_HAS_SYSTEMD)
  install(DIRECTORY system user DESTINATION lib/systemd)
endif()
install(DIRECTORY examples TYPE DOC)
