/* What both tiers implement. tiers.h has the contract of each call. */
#ifndef CREMAFS_TIER_TIER_H
#define CREMAFS_TIER_TIER_H

#include "tier/tiers.h"

/* Smaller reads are often random, so they are not made to wait behind a stream's backlog. */
#define LARGE_READ_BYTES (64 * KIB)

struct tier;

struct tier_operations {
    /* Tries the pages not yet found. Returns true if tier_fetch_ended will be called. */
    bool (*fetch)(struct tier *tier, struct tier_fetch *fetch);
    void (*forget)(struct tier *tier, const struct tier_name *name);
    /* Returns whether its write queue has room for a read of `bytes` by then. 0 only asks. */
    bool (*await_room)(struct tier *tier, uint64_t bytes, uint64_t deadline_ns);
    bool (*drain)(struct tier *tier, uint64_t deadline_ns);
    /* Fills in the gauges. The counters are in struct tier. */
    void (*get_stats)(struct tier *tier, struct tier_stats *stats);
    void (*destroy)(struct tier *tier);
};

struct tier {
    const struct tier_operations *operations;
    uint64_t page_bytes;
    atomic_bool is_stuck; /* a wait for room timed out, so no read waits until it has room again */
    _Atomic uint64_t hits, misses, read_bytes, write_bytes, drops, rejections, errors, timeouts;
};

static inline struct tier *current_tier(const struct tier_fetch *fetch)
{
    return fetch->next_tier[-1];
}

/* Passes the fetch on to the next tier, or to its owner. No lock may be held. */
void tier_fetch_ended(struct tier_fetch *fetch);
/* Marks one of a fetch's pages as found. */
void tier_deliver(struct tier *tier, struct tier_fetch *fetch, unsigned place,
                  uint64_t loaded_wall_ns);

/* Logs that the tiers cannot start, and returns -ENOMEM. */
int tier_out_of_memory(void);

/* How many units of `unit_bytes` the named file takes. */
static inline uint64_t units_in_file(const struct tier_name *name, uint64_t unit_bytes)
{
    return (name->file_bytes + unit_bytes - 1) / unit_bytes;
}

/* How much of one such unit lies within the file. */
static inline size_t bytes_in_unit(const struct tier_name *name, uint64_t unit_bytes, uint64_t unit)
{
    return min_u64(unit_bytes, name->file_bytes - min_u64(name->file_bytes, unit * unit_bytes));
}

#endif
