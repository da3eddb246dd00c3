/*
 * Makes the reads of one descriptor run one at a time and in order, where the backing needs that.
 *
 * For a backing that is not in the table of traits it is found by trial: when the parallel reads of
 * a stream are slow, the next few run in order, and if that is much faster the whole mount keeps to
 * it for a while.
 */
#ifndef CREMAFS_BACKING_READ_QUEUE_H
#define CREMAFS_BACKING_READ_QUEUE_H

#include "backing/traits.h"
#include "base/list.h"
#include "base/lock.h"

/* The outcome of a mount's last trial. Ready when zeroed. */
struct read_verdict {
    _Atomic uint64_t in_order_until_ns, next_trial_ns;
    _Atomic uint64_t lasts_ns; /* the length of the last verdict for order */
};

struct queued_read {
    struct list link;
    uint64_t offset, length;
    uint64_t started_ns;
};

struct read_queue {
    enum read_order order;
    struct read_verdict *verdict;

    struct lock lock; /* a leaf; guards the rest */
    struct list waiting;
    unsigned running_count;
    uint64_t started_end; /* where the last read to be started ends */
    bool is_on_trial;
    double parallel_bytes_a_ns; /* what the trial has to beat */
    struct read_sample {
        unsigned count;
        uint64_t bytes, busy_ns;
    } sample;
    uint64_t busy_since_ns;
};

/* Returns whether the read may start now. If not, it is handed back later by the next two. */
bool read_queue_admit(struct read_queue *queue, struct queued_read *read, uint64_t now_ns);
/* Both return a read that may start now, or NULL. After one, ask for the next. */
struct queued_read *read_queue_end(struct read_queue *queue, const struct queued_read *read,
                                   uint64_t now_ns);
struct queued_read *read_queue_next(struct read_queue *queue, uint64_t now_ns);

#endif
