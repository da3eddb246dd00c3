/*
 * The threads that may block. The kernel can make an invalidation wait for a read or a write, so
 * the pools are apart, and none can fill up with work that waits for another job in the same pool.
 */
#ifndef CREMAFS_KERNEL_POOLS_H
#define CREMAFS_KERNEL_POOLS_H

#include <stdatomic.h>
#include <stdbool.h>

#include "base/workers.h"

/* Regular slots, and extra ones for when those are stalled: see workers.h. */
enum {
    CALL_SLOTS = 128,
    EXTRA_CALL_SLOTS = 4096,
    EXTRA_REFRESH_SLOTS = 512, /* few, since a slow backing would queue programs behind them */
    JOB_SLOTS = 32,
    MAX_LOCK_WAITERS = 1000 /* which hold no slot */
};

struct pools {
    struct workers *calls;     /* wait for the backing */
    struct workers *refreshes; /* the same in the background, so that no call queues behind them */
    struct workers *waits;     /* wait for file locks, or the kernel's page locks, before a reply */
    struct workers *jobs; /* background jobs, which wait for the kernel; NULL at the very end */
    unsigned call_slots;
    atomic_bool is_stopping;
    atomic_bool is_pausing; /* for a restart: no guess starts, and waits for locks are parked */
};

#endif
