# The Debian package: cmake --build build --target package
set(CPACK_GENERATOR DEB)
set(CREMA_PACKAGE_MAINTAINER "The cremafs project <nobody@cremafs.example>"
    CACHE STRING "Whoever publishes the package, as NAME <ADDRESS>")
set(CPACK_PACKAGE_CONTACT "${CREMA_PACKAGE_MAINTAINER}")
set(CPACK_STRIP_FILES ON)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
    OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)

set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION utils)
set(CPACK_DEBIAN_PACKAGE_DESCRIPTION
"cremafs mounts a cached view of a slow directory, such as NFS, sshfs or a
spinning disk. It keeps to a memory budget, keeps hot data through scans, and
writes through. With it come cremactl, which watches and controls a mount, the
trace simulator cremasim, and the cache as a C library.")
# Libraries are found from the programs. fuse3 has fusermount3 and mount(8)'s helper.
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
set(CPACK_DEBIAN_PACKAGE_DEPENDS "fuse3 (>= 3.14)")
set(CPACK_DEBIAN_PACKAGE_SUGGESTS "bash-completion, memcached, prometheus-node-exporter")
set(CPACK_DEBIAN_PACKAGE_CONTROL_STRICT_PERMISSION ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS_POLICY ">=")
set(CPACK_DEBIAN_PACKAGE_CONTROL_EXTRA ${CMAKE_CURRENT_LIST_DIR}/triggers)

set(CPACK_PRE_BUILD_SCRIPTS ${CMAKE_CURRENT_LIST_DIR}/prepare.cmake)
include(CPack)
