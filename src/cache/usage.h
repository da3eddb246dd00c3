/*
 * What the policy knows of a resident entry's use, and the clock that it is measured on.
 *
 * The clock counts uses, not seconds. One lap is as many uses as the cache holds entries.
 *
 *   frequency  uses so far, up to 15. It halves every ten laps, together with the sketch
 *   idle time  ticks since the last use
 *   gap        ticks between the miss that brought the entry and the key's use before that
 *
 * Halving visits no node: a node's frequency is as of its last use, and readers apply the halvings
 * since then. Stamps wrap after 512 laps, when an idle entry looks recent for a while. That can
 * cost a hit and nothing else.
 */
#ifndef CREMA_CACHE_USAGE_H
#define CREMA_CACHE_USAGE_H

#include "policy.h"

enum {
    FREQUENCY_BITS = 4,
    MAX_FREQUENCY = (1 << FREQUENCY_BITS) - 1,
    STAMP_BITS = 15,
    STAMP_MASK = (1 << STAMP_BITS) - 1,
    GAP_UNKNOWN = (1 << 10) - 1,   /* a new key, or a gap too long to matter */
    GAP_FOLLOWS = GAP_UNKNOWN - 1, /* no gap is needed: see policy_follow */
    LAP_TICKS = 64,
    AGEING_TICKS = 10 * LAP_TICKS,
};

struct use_clock {
    uint64_t remainder; /* towards the next tick */
    unsigned stamp;     /* now, in ticks */
    unsigned ticks_since_ageing;
};

/* Counts one use of a cache of `capacity` entries. Returns true when frequencies have halved. */
static inline bool use_clock_advance(struct use_clock *clock, uint64_t capacity)
{
    clock->remainder += LAP_TICKS;
    if (clock->remainder < capacity)
        return false;

    /* The remainder may stem from a far larger capacity. */
    unsigned ticks = capacity > LAP_TICKS ? 1 : LAP_TICKS / capacity;
    clock->remainder %= capacity;
    clock->stamp = (clock->stamp + ticks) & STAMP_MASK;
    clock->ticks_since_ageing += ticks;
    if (clock->ticks_since_ageing < AGEING_TICKS)
        return false;
    clock->ticks_since_ageing -= AGEING_TICKS;
    return true;
}

static inline unsigned ticks_between(unsigned earlier_stamp, unsigned later_stamp)
{
    return (later_stamp - earlier_stamp) & STAMP_MASK;
}

static inline unsigned idle_ticks(const struct use_clock *clock, const struct policy_node *node)
{
    return ticks_between(node->last_use, clock->stamp);
}

static inline unsigned frequency_now(const struct use_clock *clock, const struct policy_node *node)
{
    unsigned halvings =
        (idle_ticks(clock, node) + AGEING_TICKS - 1 - clock->ticks_since_ageing) / AGEING_TICKS;

    return halvings < FREQUENCY_BITS ? node->frequency >> halvings : 0;
}

#endif
