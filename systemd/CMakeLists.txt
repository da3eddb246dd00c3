# systemd looks for units under lib/ on every architecture, and for programs in /usr and /usr/local.
install(DIRECTORY system user DESTINATION lib/systemd)
install(DIRECTORY examples TYPE DOC)
