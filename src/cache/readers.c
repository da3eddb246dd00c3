/*
 * The two lists of seats: that of all, which only grows, and that of the open ones. Readers push
 * onto the second; maintenance alone walks it, and unlinks any seat but the first.
 */
#include "readers.h"

#include <errno.h>
#include <stdlib.h>

_Thread_local struct seat_hint seat_hints[SEAT_HINTS];

static struct seat *seat_create(void)
{
    struct seat *seat = aligned_alloc(alignof(struct seat), sizeof *seat);
    if (!seat)
        return NULL;
    memset(seat, 0, sizeof *seat);
    atomic_init(&seat->epoch, SEAT_CLOSED);
    return seat;
}

int readers_init(struct readers *readers)
{
    static _Atomic uint64_t last_id;

    readers->id = atomic_fetch_add(&last_id, 1) + 1;
    atomic_init(&readers->epoch, 1);
    readers->first = seat_create();
    return readers->first ? 0 : -ENOMEM;
}

void readers_destroy(struct readers *readers)
{
    for (struct seat *seat = readers->first, *next; seat; seat = next) {
        next = atomic_load(&seat->next);
        free(seat);
    }
}

uint64_t readers_oldest_epoch(const struct readers *readers)
{
    uint64_t oldest = UINT64_MAX;

    for (const struct seat *seat = atomic_load(&readers->first_open); seat;
         seat = seat->next_open) {
        uint64_t epoch = atomic_load(&seat->epoch);
        if (epoch != SEAT_FREE && epoch < oldest)
            oldest = epoch;
    }
    return oldest;
}

/* Keeps readers out of a seat if it is idle. */
static bool begin_closing(struct seat *seat)
{
    uint64_t vacant = SEAT_FREE;
    if (!atomic_compare_exchange_strong(&seat->epoch, &vacant, SEAT_CLOSING))
        return false;

    if (atomic_load(&seat->buffer.head) == atomic_load(&seat->buffer.tail) &&
        !atomic_load(&seat->swapped))
        return true;
    atomic_store(&seat->epoch, SEAT_FREE);
    return false;
}

void readers_sweep(struct readers *readers)
{
    struct seat *kept = atomic_load(&readers->first_open);

    while (kept && kept->next_open) {
        struct seat *seat = kept->next_open;
        if (begin_closing(seat)) {
            kept->next_open = seat->next_open;
            atomic_store(&seat->epoch, SEAT_CLOSED);
        } else {
            kept = seat;
        }
    }
}

/* Shows a seat to maintenance. Its reader must do so before looking at the table. */
static void open_seat(struct readers *readers, struct seat *seat)
{
    struct seat *first = atomic_load(&readers->first_open);

    do
        seat->next_open = first;
    while (!atomic_compare_exchange_weak(&readers->first_open, &first, seat));
}

static struct seat *remember(const struct readers *readers, struct seat *seat)
{
    seat_hints[readers->id % SEAT_HINTS] = (struct seat_hint){readers->id, seat};
    return seat;
}

struct seat *readers_search_own(const struct readers *readers)
{
    for (struct seat *seat = readers->first; seat; seat = atomic_load(&seat->next)) {
        if (seat_is_mine(seat))
            return remember(readers, seat);
    }
    /* Any seat that is not ours says "outside", and spares the next search. */
    remember(readers, readers->first);
    return NULL;
}

/* Returns the seat after `seat`, adding one at the end of the list. */
static struct seat *next_or_new(struct seat *seat)
{
    struct seat *next = atomic_load(&seat->next);
    if (next)
        return next;

    struct seat *added = seat_create();
    if (!added || atomic_compare_exchange_strong(&seat->next, &next, added))
        return added;
    free(added);
    return next;
}

struct seat *readers_search_free(struct readers *readers)
{
    struct seat *seat = readers_own_seat(readers);
    if (seat) {
        seat->depth++;
        return seat;
    }
    for (seat = readers->first; seat; seat = next_or_new(seat)) {
        uint64_t epoch = atomic_load_explicit(&seat->epoch, memory_order_relaxed);
        if ((epoch != SEAT_FREE && epoch != SEAT_CLOSED) || !seat_try_take(seat, readers, epoch))
            continue;
        if (epoch == SEAT_CLOSED)
            open_seat(readers, seat);
        return remember(readers, seat);
    }
    return NULL;
}
