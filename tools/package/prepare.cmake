# CPack runs this on the staged files. Debian wants a changelog, and wants it and the manuals packed
# without a time stamp.
set(share ${CPACK_TEMPORARY_DIRECTORY}/usr/share)

string(TIMESTAMP date "%a, %d %b %Y %H:%M:%S +0000" UTC)
file(WRITE ${share}/doc/cremafs/changelog
"cremafs (${CPACK_PACKAGE_VERSION}) unstable; urgency=medium

  * Built from the source tree, whose git history lists the changes.

 -- ${CPACK_PACKAGE_CONTACT}  ${date}
")
file(CHMOD ${share}/doc/cremafs/changelog PERMISSIONS OWNER_READ OWNER_WRITE GROUP_READ WORLD_READ)

file(GLOB_RECURSE manuals ${share}/man/*.[1-8])
execute_process(COMMAND gzip -9n ${manuals} ${share}/doc/cremafs/changelog
                COMMAND_ERROR_IS_FATAL ANY)
