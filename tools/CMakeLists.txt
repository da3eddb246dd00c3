# What is installed. What only developers use is in dev/.
add_subdirectory(completion)
add_subdirectory(cremactl)
add_subdirectory(cremasim)
add_subdirectory(journal)

add_subdirectory(dev)
