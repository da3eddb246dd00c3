pkg_check_modules(CREMACTL_NEEDS REQUIRED IMPORTED_TARGET jansson mount ncursesw)

file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(cremactl ${sources} ${PROJECT_SOURCE_DIR}/src/daemon/memory.c)
target_link_libraries(cremactl PRIVATE cremafs_rules PkgConfig::CREMACTL_NEEDS)
install(TARGETS cremactl)
