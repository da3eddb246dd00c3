# CPack runs this on the staged files. Debian wants manuals packed, and without a time stamp.
file(GLOB_RECURSE manuals ${CPACK_TEMPORARY_DIRECTORY}/usr/share/man/*.[1-8])
execute_process(COMMAND gzip -9n ${manuals} COMMAND_ERROR_IS_FATAL ANY)
