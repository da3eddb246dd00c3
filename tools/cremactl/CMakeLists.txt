pkg_check_modules(CREMACTL_NEEDS REQUIRED IMPORTED_TARGET jansson mount)

file(GLOB sources CONFIGURE_DEPENDS *.c)
if(NOT CREMA_HAS_NCURSES)
  list(FILTER sources EXCLUDE REGEX "/(live|screen)\\.c$")
endif()
add_executable(cremactl ${sources} ${PROJECT_SOURCE_DIR}/src/daemon/memory.c)
target_link_libraries(cremactl PRIVATE cremafs_base PkgConfig::CREMACTL_NEEDS crema_with_ncurses)
install(TARGETS cremactl)
