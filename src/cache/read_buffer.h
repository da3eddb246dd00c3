/*
 * A lossy ring that carries hits to the policy. Its producer is the thread that has the reader seat
 * (readers.h), and its consumer holds the maintenance lock.
 *
 * It carries hashes, not pointers, so a record cannot dangle and keeps nothing from being freed.
 *
 * Records are lost in two cases. Contention: the ring fills while another thread has the lock.
 * Overload: hits come faster than one in HIT_INTERVAL_NS for long, and hardly anything misses. Then
 * recording would cost more than the hits do and there is little to decide, so a sample is enough.
 */
#ifndef CREMA_CACHE_READ_BUFFER_H
#define CREMA_CACHE_READ_BUFFER_H

#include "table.h"

enum {
    READ_BUFFER_SLOTS = 512,
    READ_BUFFER_BATCH = 64, /* maintenance is asked for after this many records */

    HIT_INTERVAL_NS = 160,
    RIVAL_HIT_COST = 3, /* another thread's hit counts this often: the policy then changes cores */
    HIT_BURST = 4096,   /* this many hits are recorded at any speed */
    HITS_PER_ADDITION = 32, /* each new entry excuses this many hits from the rate */
    OVERLOAD_SKIP = 255 * READ_BUFFER_BATCH,
};

/* Running totals for the whole cache, by which each buffer paces itself. */
struct traffic {
    _Atomic uint64_t hits, additions;
};

// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): each side has its own line
struct read_buffer {
    /* The producer's. */
    uint32_t skip;      /* hits to pass over before recording again */
    uint32_t batch;     /* records offered since the last pacing */
    uint32_t last_skip; /* what `skip` was set to then */
    _Atomic uint32_t tail;
    _Atomic uint64_t lost;
    uint64_t debt_ns; /* how far the hits have run ahead of their allowed rate */
    uint64_t paced_at_ns, paced_at_hits, paced_at_additions;

    alignas(CACHE_LINE_BYTES) _Atomic uint32_t head;
    uint64_t hashes[READ_BUFFER_SLOTS];
};

/* Adds to a counter that has one writer at a time, without the cost of a locked instruction. */
static inline void count_alone(_Atomic uint64_t *counter, uint64_t amount)
{
    uint64_t count = atomic_load_explicit(counter, memory_order_relaxed);
    atomic_store_explicit(counter, count + amount, memory_order_relaxed);
}

/* Returns true at the end of a batch: the caller then paces the buffer and tries maintenance. */
static inline bool read_buffer_offer(struct read_buffer *buffer, uint64_t hash)
{
    if (buffer->skip > 0) {
        buffer->skip--;
        count_alone(&buffer->lost, 1);
        return false;
    }
    /* Each side's release of its index hands the slots before it to the other side. */
    uint32_t tail = atomic_load_explicit(&buffer->tail, memory_order_relaxed);
    if (tail - atomic_load_explicit(&buffer->head, memory_order_acquire) < READ_BUFFER_SLOTS) {
        buffer->hashes[tail % READ_BUFFER_SLOTS] = hash;
        atomic_store_explicit(&buffer->tail, tail + 1, memory_order_release);
    } else {
        count_alone(&buffer->lost, 1);
    }
    return ++buffer->batch == READ_BUFFER_BATCH;
}

/* Decides whether the next hits are recorded. */
void read_buffer_pace(struct read_buffer *buffer, struct traffic *traffic, uint64_t now_ns);
/* Moves the records to `hashes`, oldest first, and returns their number. */
size_t read_buffer_take(struct read_buffer *buffer, uint64_t hashes[READ_BUFFER_SLOTS]);

#endif
