/*
 * The bounded queue that carries the table's changes to the policy, and loses none. Any thread may
 * produce; the consumer holds the maintenance lock.
 *
 * A producer reserves a position, changes the table and publishes the record, all under the shard's
 * lock, so the records of one key are in the order of its changes.
 */
#ifndef CREMA_CACHE_WRITE_BUFFER_H
#define CREMA_CACHE_WRITE_BUFFER_H

#include "table.h"

enum {
    WRITE_BUFFER_SLOTS = 128,
    WRITE_BUFFER_LIMIT_MIN = 2,
};

/* `fresh` took the place of `old` in the table. Either may be NULL, or both. */
struct write_record {
    struct entry *old, *fresh;
    enum crema_cause cause; /* of the old one's removal */
    bool follows;           /* see crema_insert_next */
    bool keeps_place;       /* see crema_exchange */
};

struct write_buffer {
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t tail;
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t head;
    /* How many records may wait. Each may be an entry past the maximum, so small caches get few. */
    _Atomic uint64_t limit;
    alignas(CACHE_LINE_BYTES) struct write_slot {
        _Atomic uint64_t published; /* one more than the position of the record */
        struct write_record record;
    } slots[WRITE_BUFFER_SLOTS];
};

/* Also prepares zeroed memory for use. */
static inline void write_buffer_set_limit(struct write_buffer *buffer, uint64_t limit)
{
    limit = limit < WRITE_BUFFER_LIMIT_MIN ? WRITE_BUFFER_LIMIT_MIN : limit;
    limit = limit > WRITE_BUFFER_SLOTS ? WRITE_BUFFER_SLOTS : limit;
    if (limit != atomic_load_explicit(&buffer->limit, memory_order_relaxed))
        atomic_store_explicit(&buffer->limit, limit, memory_order_relaxed);
}

/* How many more records fit after the one at `position`. Negative if that does not fit itself. */
static inline int64_t write_buffer_room(const struct write_buffer *buffer, uint64_t position)
{
    /* Orders the consumer's reading of a slot before its reuse. */
    uint64_t head = atomic_load_explicit(&buffer->head, memory_order_acquire);
    uint64_t limit = atomic_load_explicit(&buffer->limit, memory_order_relaxed);
    return (int64_t)(head + limit - position - 1);
}

static inline bool write_buffer_half_full(const struct write_buffer *buffer, uint64_t position)
{
    uint64_t limit = atomic_load_explicit(&buffer->limit, memory_order_relaxed);
    return write_buffer_room(buffer, position) <= (int64_t)limit / 2;
}

/* Returns false if the buffer is full. Otherwise the position must be published, and soon. */
static inline bool write_buffer_reserve(struct write_buffer *buffer, uint64_t *position)
{
    *position = atomic_load_explicit(&buffer->tail, memory_order_relaxed);
    while (write_buffer_room(buffer, *position) >= 0) {
        if (atomic_compare_exchange_weak_explicit(&buffer->tail, position, *position + 1,
                                                  memory_order_relaxed, memory_order_relaxed))
            return true;
    }
    return false;
}

static inline void write_buffer_publish(struct write_buffer *buffer, uint64_t position,
                                        struct write_record record)
{
    struct write_slot *slot = &buffer->slots[position % WRITE_BUFFER_SLOTS];
    slot->record = record;
    atomic_store_explicit(&slot->published, position + 1, memory_order_release);
}

/* Moves out the records up to the first unpublished one, and returns their number. */
static inline size_t write_buffer_take(struct write_buffer *buffer,
                                       struct write_record records[WRITE_BUFFER_SLOTS])
{
    uint64_t head = atomic_load_explicit(&buffer->head, memory_order_relaxed);
    size_t count = 0;

    for (; count < WRITE_BUFFER_SLOTS; count++) {
        const struct write_slot *slot = &buffer->slots[(head + count) % WRITE_BUFFER_SLOTS];
        if (atomic_load_explicit(&slot->published, memory_order_acquire) != head + count + 1)
            break;
        records[count] = slot->record;
    }
    if (count > 0)
        atomic_store_explicit(&buffer->head, head + count, memory_order_release);
    return count;
}

#endif
