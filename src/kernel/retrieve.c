#include "kernel/retrieve.h"

#include <linux/fuse.h>
#include <string.h>
#include <unistd.h>

/* No answer comes once the connection has ended, and a stop waits for this. */
#define PATIENCE_NS (800 * MILLISECOND_NS)

struct retrieval {
    struct list link; /* until it is answered */
    uint64_t id;
    struct iovec buffer;
    size_t answered_bytes;
    pthread_cond_t answered;
};

void retrievals_init(struct retrievals *retrievals)
{
    /* Answers to a daemon that died may still come. */
    *retrievals = (struct retrievals){.last_id = clock_now_ns()};
    list_init(&retrievals->pending);
}

size_t retrieve(struct retrievals *retrievals, int device_fd, uint64_t node_id, uint64_t offset,
                struct iovec buffer)
{
    struct retrieval retrieval = {.buffer = buffer, .answered = PTHREAD_COND_INITIALIZER};
    struct {
        struct fuse_out_header header;
        struct fuse_notify_retrieve_out wanted;
    } message = {
        {.len = sizeof(message), .error = FUSE_NOTIFY_RETRIEVE},
        {.nodeid = node_id, .offset = offset, .size = buffer.iov_len},
    };
    uint64_t deadline_ns = clock_now_ns() + PATIENCE_NS;

    lock_take(&retrievals->lock);
    retrieval.id = message.wanted.notify_unique = ++retrievals->last_id;
    list_append(&retrievals->pending, &retrieval.link);
    lock_release(&retrievals->lock);
    bool is_sent = write(device_fd, &message, sizeof(message)) > 0;
    lock_take(&retrievals->lock);
    while (is_sent && !list_is_empty(&retrieval.link) &&
           lock_wait_until(&retrievals->lock, &retrieval.answered, deadline_ns))
        continue;
    list_remove(&retrieval.link);
    lock_release(&retrievals->lock);
    pthread_cond_destroy(&retrieval.answered);
    return retrieval.answered_bytes;
}

bool retrievals_are_pending(struct retrievals *retrievals)
{
    lock_take(&retrievals->lock);
    bool are_pending = !list_is_empty(&retrievals->pending);
    lock_release(&retrievals->lock);
    return are_pending;
}

void retrievals_take_answer(struct retrievals *retrievals, const char *request)
{
    const struct fuse_in_header *header = (const struct fuse_in_header *)request;
    const struct fuse_notify_retrieve_in *answer =
        (const struct fuse_notify_retrieve_in *)(header + 1);

    lock_take(&retrievals->lock);
    list_for_each (link, &retrievals->pending) {
        struct retrieval *retrieval = container_of(link, struct retrieval, link);
        if (retrieval->id != header->unique)
            continue;
        retrieval->answered_bytes = min_u64(answer->size, retrieval->buffer.iov_len);
        memcpy(retrieval->buffer.iov_base, answer + 1, retrieval->answered_bytes);
        list_remove(link);
        pthread_cond_signal(&retrieval->answered);
    }
    lock_release(&retrievals->lock);
}
