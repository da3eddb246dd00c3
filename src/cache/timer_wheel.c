/* The timer wheel. Each bucket is a circular list around a sentinel. */
#include "timer_wheel.h"

static void make_empty(struct timer_link *list)
{
    list->prev = list->next = list;
}

/* Appends the chain from `first` to `last`. */
static void append(struct timer_link *list, struct timer_link *first, struct timer_link *last)
{
    first->prev = list->prev;
    last->next = list;
    list->prev->next = first;
    list->prev = last;
}

static unsigned level_shift(unsigned level)
{
    return WHEEL_TICK_BITS + level * WHEEL_LEVEL_BITS;
}

void wheel_init(struct timer_wheel *wheel, uint64_t now_ns)
{
    wheel->now_ns = now_ns;
    make_empty(&wheel->pending);
    for (unsigned level = 0; level < WHEEL_LEVELS; level++) {
        for (unsigned i = 0; i < WHEEL_BUCKETS; i++)
            make_empty(&wheel->buckets[level][i]);
    }
}

static struct timer_link *bucket_for(struct timer_wheel *wheel, uint64_t remaining_ns)
{
    uint64_t deadline_ns = wheel->now_ns + remaining_ns;
    unsigned level = 0;

    while (level + 1 < WHEEL_LEVELS && remaining_ns >> level_shift(level + 1) != 0)
        level++;
    uint64_t tick = deadline_ns >> level_shift(level);
    /* Time has entered the present bucket already, and would not come back for a whole turn. */
    if (tick == wheel->now_ns >> level_shift(level))
        tick++;
    return &wheel->buckets[level][tick % WHEEL_BUCKETS];
}

void wheel_schedule(struct timer_wheel *wheel, struct timer *timer)
{
    int64_t remaining_ns = timer_remaining_ns(timer, wheel->now_ns);
    struct timer_link *list =
        remaining_ns > 0 ? bucket_for(wheel, (uint64_t)remaining_ns) : &wheel->pending;

    append(list, &timer->link, &timer->link);
}

void wheel_cancel(struct timer *timer)
{
    timer->link.prev->next = timer->link.next;
    timer->link.next->prev = timer->link.prev;
}

void wheel_advance(struct timer_wheel *wheel, uint64_t now_ns)
{
    for (unsigned level = 0; level < WHEEL_LEVELS; level++) {
        unsigned shift = level_shift(level);
        uint64_t from = wheel->now_ns >> shift;
        uint64_t ticks = ((now_ns >> shift) - from) & (UINT64_MAX >> shift);
        /* A step back comes out as nearly a whole wrap, and so empties the level too. */
        if (ticks > WHEEL_BUCKETS)
            ticks = WHEEL_BUCKETS;
        if (ticks == 0)
            break;
        for (uint64_t i = 1; i <= ticks; i++) {
            struct timer_link *bucket = &wheel->buckets[level][(from + i) % WHEEL_BUCKETS];
            if (bucket->next != bucket) {
                append(&wheel->pending, bucket->next, bucket->prev);
                make_empty(bucket);
            }
        }
    }
    wheel->now_ns = now_ns;
}

struct timer *wheel_next_due(struct timer_wheel *wheel)
{
    while (wheel->pending.next != &wheel->pending) {
        struct timer *timer = (struct timer *)wheel->pending.next;
        if (timer_remaining_ns(timer, wheel->now_ns) <= 0)
            return timer;
        wheel_cancel(timer);
        wheel_schedule(wheel, timer);
    }
    return NULL;
}
