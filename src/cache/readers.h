/*
 * Reader seats. A thread takes a seat for the length of a read section, and with it the right to
 * write that seat's epoch, counters and read buffer. It returns to the same seat while that is
 * free, so busy threads settle on seats of their own and write no line that another reader uses.
 *
 * A seat is added only when all are taken. Their number therefore follows the readers inside at
 * once, not the threads that exist, and a thread that ends leaves nothing to clean up. Maintenance
 * looks at every open seat, so it closes the idle ones that a crowd of readers has left behind.
 */
#ifndef CREMA_CACHE_READERS_H
#define CREMA_CACHE_READERS_H

#include "read_buffer.h"

/* What a seat's epoch holds when no reader is in it. */
#define SEAT_FREE 0
#define SEAT_CLOSING (UINT64_MAX - 1)
#define SEAT_CLOSED UINT64_MAX

struct seat {
    _Atomic uint64_t epoch;        /* when its reader entered */
    _Atomic(const void *) thread;  /* who has it, or NULL */
    uint64_t depth;                /* nested sections beyond the first */
    _Atomic uint64_t hits, misses; /* anyone may read these */
    _Atomic(struct seat *) next;
    struct seat *next_open; /* set by whoever opens it, then under the maintenance lock */
    _Atomic(struct retired *) swapped; /* a stack of entries with old values, yet to be retired */
    uint64_t swaps;                    /* since its reader last asked for maintenance */
    struct read_buffer buffer;
};

struct readers {
    uint64_t id; /* never used twice in a process, unlike an address */
    struct seat *first;
    _Atomic(struct seat *) first_open;
    _Atomic uint64_t epoch; /* advanced under the maintenance lock */
};

/* The seat that this thread had last in a cache. It saves a search, and may be overwritten. */
struct seat_hint {
    uint64_t readers_id;
    struct seat *seat;
};

enum {
    SEAT_HINTS = 8
};

/* The model spares the shared library a call for each access. The address names the thread. */
extern _Thread_local struct seat_hint seat_hints[SEAT_HINTS]
    __attribute__((tls_model("initial-exec")));

int readers_init(struct readers *readers);
void readers_destroy(struct readers *readers);
/* The epoch of the oldest reader inside, or UINT64_MAX. Needs the maintenance lock. */
uint64_t readers_oldest_epoch(const struct readers *readers);
/*
 * Closes the seats that are free and have no records. Their threads then take the first free seat,
 * so readers that take turns end up sharing one. Needs the maintenance lock.
 */
void readers_sweep(struct readers *readers);

/* The slow halves of the functions below. */
struct seat *readers_search_own(const struct readers *readers);
struct seat *readers_search_free(struct readers *readers);

static inline bool seat_is_mine(const struct seat *seat)
{
    return atomic_load_explicit(&seat->thread, memory_order_relaxed) == seat_hints;
}

static inline bool seat_try_take(struct seat *seat, const struct readers *readers, uint64_t vacant)
{
    if (!atomic_compare_exchange_strong(&seat->epoch, &vacant, atomic_load(&readers->epoch)))
        return false;
    atomic_store_explicit(&seat->thread, seat_hints, memory_order_relaxed);
    return true;
}

static inline struct seat *readers_hinted_seat(const struct readers *readers)
{
    const struct seat_hint *hint = &seat_hints[readers->id % SEAT_HINTS];
    return __builtin_expect(hint->readers_id == readers->id, 1) ? hint->seat : NULL;
}

/* This thread's seat, or NULL outside a section. */
static inline struct seat *readers_own_seat(const struct readers *readers)
{
    struct seat *seat = readers_hinted_seat(readers);
    if (!seat)
        return readers_search_own(readers);
    return seat_is_mine(seat) ? seat : NULL;
}

/* Returns NULL without memory. */
static inline struct seat *readers_enter(struct readers *readers)
{
    struct seat *seat = readers_hinted_seat(readers);
    return seat && seat_try_take(seat, readers, SEAT_FREE) ? seat : readers_search_free(readers);
}

static inline void seat_leave(struct seat *seat)
{
    if (seat->depth > 0) {
        seat->depth--;
        return;
    }
    atomic_store_explicit(&seat->thread, NULL, memory_order_relaxed);
    /* Orders this section before the frees that it held up, and before the seat's next reader. */
    atomic_store_explicit(&seat->epoch, SEAT_FREE, memory_order_release);
}

#endif
