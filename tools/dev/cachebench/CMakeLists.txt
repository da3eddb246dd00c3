# It links the shared library, as most programs will.
add_executable(cachebench main.c locked_lru.c memory.c rival.c scaling.c throughput.c)
target_link_libraries(cachebench PRIVATE crema Threads::Threads m)
