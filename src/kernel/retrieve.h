/*
 * Reads from the kernel's cache, with FUSE_NOTIFY_RETRIEVE. The kernel takes no page lock for it,
 * and answers with a request of its own, which queues behind those that it has made so far.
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

void retrievals_init(struct retrievals *retrievals);
/* Waits for a request thread. Returns the number of bytes, which end at the first missing page. */
size_t retrieve(struct retrievals *retrievals, int device_fd, uint64_t node_id, uint64_t offset,
                struct iovec buffer);
bool retrievals_are_pending(struct retrievals *retrievals);
/* For a FUSE_NOTIFY_REPLY. */
void retrievals_take_answer(struct retrievals *retrievals, const char *request);

#endif
