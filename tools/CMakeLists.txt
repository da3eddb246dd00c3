# One folder a program.
add_subdirectory(slowfs)
add_subdirectory(cachebench)
add_subdirectory(cremasim)
add_subdirectory(bench)
