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
    struct job job; /* on a thread of the closer, which waits for the backing too */
    atomic_bool has_job;
    pthread_mutex_t lock; /* guards `gathering`, and the batch that it points at */
    struct drop_batch *gathering;
    struct drop_batch batches[2];
};

/* Returns false, and ends the job, if nothing has gathered. */
static bool drop_batch(struct dropper *dropper)
{
    clock_sleep(GATHERING_NS);
    pthread_mutex_lock(&dropper->lock);
    struct drop_batch *batch = dropper->gathering;
    dropper->gathering = &dropper->batches[batch == dropper->batches];
    dropper->gathering->count = 0;
    unsigned count = batch->count;
    dropper->has_job = count > 0;
    pthread_mutex_unlock(&dropper->lock);

    for (struct range *range = batch->ranges; range < batch->ranges + count; range++) {
        posix_fadvise(range->source->fd, (off_t)range->offset, (off_t)range->length,
                      POSIX_FADV_DONTNEED);
        descriptor_put(range->source);
    }
    return count > 0;
}

static void drop_batches(struct job *job)
{
    while (drop_batch(container_of(job, struct dropper, job)))
        continue;
}

struct dropper *dropper_create(void)
{
    struct dropper *dropper = calloc(1, sizeof(*dropper));
    if (!dropper)
        return NULL;
    pthread_mutex_init(&dropper->lock, NULL);
    dropper->gathering = dropper->batches;
    return dropper;
}

void dropper_add(struct dropper *dropper, struct descriptor *source, uint64_t offset,
                 uint64_t length)
{
    pthread_mutex_lock(&dropper->lock);
    struct drop_batch *batch = dropper->gathering;
    bool is_first = !atomic_exchange(&dropper->has_job, true);
    if (batch->count < MAX_RANGES)
        batch->ranges[batch->count++] = (struct range){descriptor_get(source), offset, length};
    pthread_mutex_unlock(&dropper->lock);
    if (is_first)
        workers_submit(source->closer->workers, &dropper->job, drop_batches);
}

bool dropper_drain(struct dropper *dropper, uint64_t deadline_ns)
{
    while (dropper->has_job && clock_now_ns() < deadline_ns)
        clock_sleep(GATHERING_NS / 4);
    return !dropper->has_job;
}

void dropper_destroy(struct dropper *dropper)
{
    if (!dropper)
        return;
    dropper_drain(dropper, UINT64_MAX);
    pthread_mutex_lock(&dropper->lock); /* which the job holds as it ends */
    pthread_mutex_unlock(&dropper->lock);
    free(dropper);
}
