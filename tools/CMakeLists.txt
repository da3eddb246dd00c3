# One folder a program.
add_subdirectory(slowfs)
