/*
 * A hierarchical timer wheel (Varghese and Lauck), used under the maintenance lock.
 *
 * Seven levels have 64 buckets each. A bucket spans 2^20 ns (1 ms) on the lowest level and 64 times
 * more on each next one. A timer goes to the lowest level that reaches its deadline. When time
 * enters a bucket, its timers fire or move down, so each costs O(1) and fires at most a tick late.
 *
 * A deadline may be put off without telling the wheel: the timer is placed anew when its bucket
 * comes up. Times are compared by their difference, so the clock may wrap.
 */
#ifndef CREMA_CACHE_TIMER_WHEEL_H
#define CREMA_CACHE_TIMER_WHEEL_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    WHEEL_LEVELS = 7,
    WHEEL_LEVEL_BITS = 6,
    WHEEL_BUCKETS = 1 << WHEEL_LEVEL_BITS,
    WHEEL_TICK_BITS = 20,
    WHEEL_TICK_NS = 1 << WHEEL_TICK_BITS,
};

struct timer_link {
    struct timer_link *prev, *next;
};

struct timer {
    struct timer_link link;
    _Atomic uint64_t deadline_ns;
};

struct timer_wheel {
    uint64_t now_ns;
    struct timer_link pending; /* from buckets that time has entered, yet to be looked at */
    struct timer_link buckets[WHEEL_LEVELS][WHEEL_BUCKETS];
};

/* Negative or zero once the deadline has come. */
static inline int64_t timer_remaining_ns(const struct timer *timer, uint64_t now_ns)
{
    return (int64_t)(atomic_load_explicit(&timer->deadline_ns, memory_order_relaxed) - now_ns);
}

void wheel_init(struct timer_wheel *wheel, uint64_t now_ns);
void wheel_schedule(struct timer_wheel *wheel, struct timer *timer);
void wheel_cancel(struct timer *timer);
/* Time may jump any distance. A step back may cost a look at every timer. */
void wheel_advance(struct timer_wheel *wheel, uint64_t now_ns);
/* Returns a timer whose deadline has come, or NULL. It stays scheduled until it is cancelled. */
struct timer *wheel_next_due(struct timer_wheel *wheel);

#endif
