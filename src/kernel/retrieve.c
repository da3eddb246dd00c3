#include "kernel/retrieve.h"

#include <linux/fuse.h>
#include <semaphore.h>
#include <string.h>
#include <unistd.h>

#define PATIENCE_NS (2 * SECOND_NS)

struct retrieval_wait {
    struct retrieval retrieval;
    const struct iovec *parts;
    size_t copied_bytes;
    sem_t answered;
};

void retrievals_init(struct retrievals *retrievals)
{
    /* Answers to a daemon that died may still come. */
    *retrievals = (struct retrievals){.last_id = clock_now_ns()};
    list_init(&retrievals->pending);
}

/* Whoever takes a retrieval off the list is the one to finish it. */
static struct retrieval *take_pending(struct retrievals *retrievals, uint64_t id, uint64_t now_ns)
{
    struct retrieval *found = NULL;

    lock_take(&retrievals->lock);
    list_for_each (link, &retrievals->pending) {
        struct retrieval *retrieval = container_of(link, struct retrieval, link);
        if (retrieval->id == id || retrieval->deadline_ns <= now_ns) {
            found = retrieval;
            list_remove(link);
            break;
        }
    }
    lock_release(&retrievals->lock);
    return found;
}

void retrieval_start(struct retrievals *retrievals, int device_fd, struct retrieval *retrieval)
{
    struct {
        struct fuse_out_header header;
        struct fuse_notify_retrieve_out wanted;
    } message = {
        {.len = sizeof(message), .error = FUSE_NOTIFY_RETRIEVE},
        {.nodeid = retrieval->node_id, .offset = retrieval->offset, .size = retrieval->size},
    };

    retrieval->deadline_ns = clock_now_ns() + PATIENCE_NS;
    lock_take(&retrievals->lock);
    retrieval->id = message.wanted.notify_unique = ++retrievals->last_id;
    list_append(&retrievals->pending, &retrieval->link);
    lock_release(&retrievals->lock);
    if (write(device_fd, &message, sizeof(message)) < 0 &&
        take_pending(retrievals, message.wanted.notify_unique, 0))
        retrieval->done(retrieval, NULL, 0);
}

void retrievals_take_answer(struct retrievals *retrievals, const char *request)
{
    const struct fuse_in_header *header = (const struct fuse_in_header *)request;
    const struct fuse_notify_retrieve_in *answer =
        (const struct fuse_notify_retrieve_in *)(header + 1);
    struct retrieval *retrieval = take_pending(retrievals, header->unique, 0);

    if (retrieval)
        retrieval->done(retrieval, (const char *)(answer + 1),
                        min_u64(answer->size, retrieval->size));
}

bool retrievals_are_pending(struct retrievals *retrievals)
{
    lock_take(&retrievals->lock);
    bool are_pending = !list_is_empty(&retrievals->pending);
    lock_release(&retrievals->lock);
    return are_pending;
}

void retrievals_expire(struct retrievals *retrievals, uint64_t now_ns)
{
    for (struct retrieval *retrieval; (retrieval = take_pending(retrievals, 0, now_ns));)
        retrieval->done(retrieval, NULL, 0);
}

static void copy_and_wake(struct retrieval *retrieval, const char *data, size_t size)
{
    struct retrieval_wait *waiting = container_of(retrieval, struct retrieval_wait, retrieval);

    for (const struct iovec *part = waiting->parts; waiting->copied_bytes < size; part++) {
        size_t bytes = min_u64(part->iov_len, size - waiting->copied_bytes);
        memcpy(part->iov_base, data + waiting->copied_bytes, bytes);
        waiting->copied_bytes += bytes;
    }
    sem_post(&waiting->answered);
}

size_t retrieve_and_wait(struct retrievals *retrievals, int device_fd, uint64_t node_id,
                         uint64_t offset, const struct iovec *parts, int part_count)
{
    struct retrieval_wait waiting = {{node_id, offset, .done = copy_and_wake}, .parts = parts};

    for (int i = 0; i < part_count; i++)
        waiting.retrieval.size += parts[i].iov_len;
    sem_init(&waiting.answered, 0, 0);
    retrieval_start(retrievals, device_fd, &waiting.retrieval);
    while (sem_wait(&waiting.answered) < 0)
        continue;
    sem_destroy(&waiting.answered);
    return waiting.copied_bytes;
}
