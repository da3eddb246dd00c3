/* Makes the reads of one descriptor run one at a time and in order, where the backing needs that.
 */
#ifndef CREMAFS_BACKING_READ_QUEUE_H
#define CREMAFS_BACKING_READ_QUEUE_H

#include "base/list.h"
#include "base/lock.h"

struct queued_read {
    struct list link;
    uint64_t offset, length;
};

struct read_queue {
    bool is_ordered;

    struct lock lock; /* a leaf; guards the rest */
    struct list waiting;
    bool is_running;
};

/* Returns whether the read may start now. If not, read_queue_end hands it back later. */
bool read_queue_admit(struct read_queue *queue, struct queued_read *read);
/* Returns the read that is to start now, or NULL. */
struct queued_read *read_queue_end(struct read_queue *queue, const struct queued_read *ended);

#endif
