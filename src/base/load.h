/*
 * An amount in use, of threads or bytes, by how long it has been held. What is held through two
 * ticks is "stalled": its call may never end, so a limit on the rest should not count it.
 *
 * The owner locks it. It is ready when zeroed.
 */
#ifndef CREMAFS_BASE_LOAD_H
#define CREMAFS_BASE_LOAD_H

#include "base/units.h"

#define HOUSEKEEPING_TICK_NS (100 * MILLISECOND_NS)
#define STALL_NS (STALL_TICKS * HOUSEKEEPING_TICK_NS)

enum {
    STALL_TICKS = 2
};

struct aged_load {
    uint32_t tick;
    uint64_t total;
    uint64_t by_age[STALL_TICKS + 1]; /* in ticks; the last is all that is stalled */
};

/* Returns the tick, for load_remove. */
static inline uint32_t load_add(struct aged_load *load, uint64_t amount)
{
    load->total += amount;
    load->by_age[0] += amount;
    return load->tick;
}

static inline void load_remove(struct aged_load *load, uint64_t amount, uint32_t added_tick)
{
    load->total -= amount;
    load->by_age[min_u64(load->tick - added_tick, STALL_TICKS)] -= amount;
}

static inline uint64_t load_stalled(const struct aged_load *load)
{
    return load->by_age[STALL_TICKS];
}

/* Returns how much has just stalled. */
static inline uint64_t load_tick(struct aged_load *load)
{
    uint64_t stalled = load->by_age[STALL_TICKS - 1];

    load->tick++;
    load->by_age[STALL_TICKS] += stalled;
    for (unsigned age = STALL_TICKS - 1; age > 0; age--)
        load->by_age[age] = load->by_age[age - 1];
    load->by_age[0] = 0;
    return stalled;
}

#endif
