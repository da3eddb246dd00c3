/*
 * Reads pages back from the kernel's cache, with FUSE_NOTIFY_RETRIEVE. The kernel takes no page
 * lock for it, and answers with a request of its own. That stops at the first page that it lacks.
 *
 * It does not go through libfuse, which could not give up on an answer that never comes.
 */
#ifndef CREMAFS_KERNEL_RETRIEVE_H
#define CREMAFS_KERNEL_RETRIEVE_H

#include <sys/uio.h>

#include "base/list.h"
#include "base/lock.h"

struct retrievals {
    struct lock lock; /* a leaf */
    struct list pending;
    uint64_t last_id;
};

struct retrieval {
    uint64_t node_id, offset;
    uint32_t size; /* MAX_REQUEST_BYTES at most */
    /* Called once, and must not block. After a failure it gets no bytes. */
    void (*done)(struct retrieval *retrieval, const char *data, size_t size);

    struct list link;
    uint64_t id, deadline_ns;
};

void retrievals_init(struct retrievals *retrievals);
/* Never blocks. `done` may run before it returns. */
void retrieval_start(struct retrievals *retrievals, int device_fd, struct retrieval *retrieval);
/* Waits for a request thread or the tick, so it is for neither. Returns the number of bytes. */
size_t retrieve_and_wait(struct retrievals *retrievals, int device_fd, uint64_t node_id,
                         uint64_t offset, const struct iovec *parts, int part_count);
/* For a FUSE_NOTIFY_REPLY. */
void retrievals_take_answer(struct retrievals *retrievals, const char *request);
bool retrievals_are_pending(struct retrievals *retrievals);
/* Fails those that have waited too long, as after the end of the connection. */
void retrievals_expire(struct retrievals *retrievals, uint64_t now_ns);

#endif
