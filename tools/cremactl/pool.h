/* Threads that all run one function, while the calling thread shows their progress. */
#ifndef CREMACTL_POOL_H
#define CREMACTL_POOL_H

#include <stddef.h>

enum {
    POOL_MAX_THREADS = 256
};

struct pool {
    unsigned thread_count;
    void (*work)(void *context); /* returns once nothing is left to do */
    /* Writes the progress line. NULL: there is none. */
    void (*describe)(void *context, char *line, size_t size);
    void *context;
};

/* Cannot fail: short of threads it uses fewer, or only the calling one. */
void pool_run(const struct pool *pool);

#endif
