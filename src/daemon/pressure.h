/*
 * auto_shrink: a ceiling on the cache that falls when memory is short, and rises again slowly.
 *
 * Two signs are heeded. Spare memory tells how much must go before the kernel kills something.
 * Stalls tell of what spare memory hides: a page cache that counts as free, but is being fought
 * over.
 */
#ifndef CREMAFS_DAEMON_PRESSURE_H
#define CREMAFS_DAEMON_PRESSURE_H

#include "base/units.h"
#include "daemon/memory.h"

#define PRESSURE_INTERVAL_NS (500 * MILLISECOND_NS)

struct pressure {
    uint64_t floor_bytes, ceiling_bytes;
    uint64_t judged_ns, stalled_us; /* as at the last judgement */
    uint64_t squeezed_ns;           /* when data last had to go */
    uint64_t held_before_bytes;     /* before that began; 0 once there is room for as much again */
};

void pressure_init(struct pressure *pressure, uint64_t floor_bytes);
/* Call it once an interval, with what the cache holds. Returns whether the ceiling has moved. */
bool pressure_judge(struct pressure *pressure, struct memory_state memory, uint64_t used_bytes,
                    uint64_t now_ns);
/* Whether no data has had to go for a while. */
bool pressure_is_calm(const struct pressure *pressure, uint64_t now_ns);

#endif
