/*
 * The threads that may block. The kernel can make an invalidation wait for a read or a write, so
 * the pools are apart, and none can fill up with work that waits for another job in the same pool.
 */
#ifndef CREMAFS_KERNEL_POOLS_H
#define CREMAFS_KERNEL_POOLS_H

#include <stdatomic.h>
#include <stdbool.h>

#include "base/workers.h"

enum {
    MAX_CALL_THREADS = 128,
    MAX_JOB_THREADS = 32,
    MAX_LOCK_WAITERS = 1000
};

struct pools {
    struct workers *calls; /* wait for the backing */
    struct workers *waits; /* wait for file locks, or the kernel's page locks, before a reply */
    struct workers *jobs;  /* background jobs, which wait for the kernel; NULL at the very end */
    unsigned call_thread_count;
    atomic_bool is_stopping;
    atomic_bool is_pausing; /* for a restart: no guess starts, and waits for locks are parked */
};

#endif
