/*
 * A few threads that work off one queue in batches. While one of them is idle nothing waits, and
 * the busier they are, the larger the batches grow.
 */
#ifndef CREMAFS_TIER_SHARED_CREW_H
#define CREMAFS_TIER_SHARED_CREW_H

#include "base/workers.h"

enum {
    CREW_THREADS = 4
};

struct crew_duty {
    const char *thread_name;
    unsigned max_batch;
    bool (*may_join)(struct list *first, struct list *other);
    void (*run)(void *context, struct list *batch);
};

struct crew_member {
    struct job job;
    struct crew *crew;
    bool is_busy;
};

struct crew {
    const struct crew_duty *duty;
    void *context;
    struct workers *workers; /* to drain and destroy */

    pthread_mutex_t lock; /* guards the rest */
    struct list queue;
    struct crew_member members[CREW_THREADS];
};

/* Returns false without memory or a first thread. */
bool crew_init(struct crew *crew, const struct crew_duty *duty, void *context);
void crew_add(struct crew *crew, struct list *task);

#endif
