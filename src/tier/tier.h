/* The one interface behind which every tier stands. tiers.h has the contract of each call. */
#ifndef CREMAFS_TIER_TIER_H
#define CREMAFS_TIER_TIER_H

#include "tier/tiers.h"

struct tier;

/* A tier leaves out those of the first group for which it has no use. */
struct tier_operations {
    /* Called once every tier has been made, so that a refusal is the only line in the log. */
    void (*start)(struct tier *tier);
    void (*offer)(struct tier *tier, const struct tier_offer *offer);
    bool (*save)(struct tier *tier, const struct tier_offer *offer, uint64_t deadline_ns);
    bool (*publish)(struct tier *tier, struct tier_publication *publication);
    uint64_t (*count_pages)(struct tier *tier, const struct tier_name *name);
    void (*announce_stop)(struct tier *tier);

    /* Tries the pages not yet found. Returns true if tier_fetch_ended will be called. */
    bool (*fetch)(struct tier *tier, struct tier_fetch *fetch);
    void (*forget)(struct tier *tier, const struct tier_name *name);
    /* Waits until it is not behind with storing, and returns whether that is so. 0 only asks. */
    bool (*await_room)(struct tier *tier, uint64_t deadline_ns);
    bool (*drain)(struct tier *tier, uint64_t deadline_ns);
    /* Adds what is not one of the running totals below. */
    void (*get_stats)(struct tier *tier, struct tier_stats *stats);
    void (*destroy)(struct tier *tier);
};

struct tier {
    const struct tier_operations *operations;
    uint64_t page_bytes;
    atomic_bool is_stuck; /* it stayed behind for too long, so no fetch waits for it now */
    _Atomic uint64_t hits, misses, read_bytes, write_bytes, drops, rejections, errors;
};

static inline struct tier *tier_at_work(const struct tier_fetch *fetch)
{
    return fetch->next_tier[-1];
}

/* Passes the fetch on to the next tier, or to its owner. No lock may be held. */
void tier_fetch_ended(struct tier_fetch *fetch);
/* Marks one of a fetch's pages as found. */
void tier_deliver(struct tier *tier, struct tier_fetch *fetch, unsigned place,
                  uint64_t loaded_wall_ns);

/* Logs that the tiers cannot start, and returns -ENOMEM. */
int tier_refuse_for_memory(void);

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
