#include "backing/dropper.h"

#include <fcntl.h>
#include <stdlib.h>

#include "base/clock.h"

/* Short, since a batch keeps its files open. */
#define GATHERING_NS (2 * MILLISECOND_NS)

enum {
    MAX_RANGES = 2048
};

struct range {
    struct descriptor *source;
    uint64_t offset, length;
};

struct drop_batch {
    unsigned count;
    struct range ranges[MAX_RANGES];
};

struct dropper {
    struct workers *workers; /* one thread, so one batch at a time is being dropped */
    struct job job;
    pthread_mutex_t lock; /* guards `gathering`, and the batch that it points at */
    struct drop_batch *gathering;
    struct drop_batch batches[2];
};

static void drop_batch(struct job *job)
{
    struct dropper *dropper = container_of(job, struct dropper, job);

    clock_sleep(GATHERING_NS);
    pthread_mutex_lock(&dropper->lock);
    struct drop_batch *batch = dropper->gathering;
    dropper->gathering = &dropper->batches[batch == dropper->batches];
    dropper->gathering->count = 0;
    pthread_mutex_unlock(&dropper->lock);

    for (struct range *range = batch->ranges; range < batch->ranges + batch->count; range++) {
        posix_fadvise(range->source->fd, (off_t)range->offset, (off_t)range->length,
                      POSIX_FADV_DONTNEED);
        descriptor_put(range->source);
    }
}

struct dropper *dropper_create(void)
{
    struct dropper *dropper = calloc(1, sizeof(*dropper));
    if (!dropper || !(dropper->workers = workers_create("crema-drop", 1))) {
        free(dropper);
        return NULL;
    }
    pthread_mutex_init(&dropper->lock, NULL);
    dropper->gathering = dropper->batches;
    return dropper;
}

void dropper_add(struct dropper *dropper, struct descriptor *source, uint64_t offset,
                 uint64_t length)
{
    pthread_mutex_lock(&dropper->lock);
    struct drop_batch *batch = dropper->gathering;
    bool is_first = batch->count == 0;
    if (batch->count < MAX_RANGES)
        batch->ranges[batch->count++] = (struct range){descriptor_get(source), offset, length};
    pthread_mutex_unlock(&dropper->lock);
    if (is_first)
        workers_submit(dropper->workers, &dropper->job, drop_batch);
}

bool dropper_drain(struct dropper *dropper, uint64_t deadline_ns)
{
    return workers_drain(dropper->workers, deadline_ns);
}

void dropper_destroy(struct dropper *dropper)
{
    if (!dropper)
        return;
    workers_destroy(dropper->workers);
    free(dropper);
}
