/* Threads that all run one function, while the calling thread shows their progress. */
#ifndef CREMACTL_CREW_H
#define CREMACTL_CREW_H

#include <stddef.h>

enum {
    CREW_MOST_THREADS = 256
};

struct crew {
    unsigned thread_count;
    void (*work)(void *context); /* returns once nothing is left to do */
    /* Words the progress line. NULL: there is none. */
    void (*describe)(void *context, char *line, size_t size);
    void *context;
};

/* Cannot fail: short of threads it uses fewer, or only the calling one. */
void crew_run(const struct crew *crew);

#endif
