/* Whether the kernel is reclaiming its page cache so fast that a page there would not last. */
#ifndef CREMAFS_DAEMON_TURNOVER_H
#define CREMAFS_DAEMON_TURNOVER_H

#include "daemon/memory.h"

/* Starts zeroed. */
struct turnover {
    uint64_t judged_ns, reclaimed_bytes; /* as at the last survey that told of reclaim */
    uint64_t fast_until_ns;
};

/* True for a minute after the rate of reclaim would have emptied the page cache in one. */
bool turnover_is_fast(struct turnover *turnover, struct memory_state memory, uint64_t now_ns);

#endif
