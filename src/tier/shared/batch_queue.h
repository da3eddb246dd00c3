/*
 * A queue that a few threads work off in batches. A task never waits for a batch to fill: batches
 * form only while every thread is busy.
 */
#ifndef CREMAFS_TIER_SHARED_BATCH_QUEUE_H
#define CREMAFS_TIER_SHARED_BATCH_QUEUE_H

#include "base/workers.h"

enum {
    BATCH_QUEUE_THREADS = 4
};

struct batch_handler {
    unsigned thread_count; /* BATCH_QUEUE_THREADS at most */
    unsigned max_batch;
    bool (*may_join)(struct list *first, struct list *other);
    void (*run)(void *context, struct list *batch);
};

struct batch_runner {
    struct job job;
    struct batch_queue *queue;
};

struct batch_queue {
    const struct batch_handler *handler;
    void *context;
    struct workers *workers;

    pthread_mutex_t lock; /* guards the rest */
    struct list tasks, idle_runners;
    struct batch_runner runners[BATCH_QUEUE_THREADS];
};

/* `workers` must have threads to spare for it. */
void batch_queue_init(struct batch_queue *queue, const struct batch_handler *handler, void *context,
                      struct workers *workers);
void batch_queue_add(struct batch_queue *queue, struct list *task);

#endif
