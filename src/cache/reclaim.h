/*
 * Epoch-based reclamation: frees what has left the table once no reader can still see it.
 *
 * A reader publishes the epoch at which it entered (readers.h). What is retired is stamped with the
 * present epoch, which then advances. It is safe to free when every reader inside is younger.
 *
 * Entering, the table's loads, its removing stores and the scan of readers are all sequentially
 * consistent: either the scan sees the reader, or the reader sees the removal.
 *
 * Concurrency Kit and liburcu do the same job, but order memory in assembly and system calls that
 * ThreadSanitizer cannot see, so a program built on them could not be checked for races.
 */
#ifndef CREMA_CACHE_RECLAIM_H
#define CREMA_CACHE_RECLAIM_H

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

struct retired {
    struct retired *next;
    uint64_t epoch;
};

/* Oldest first. Zeroed memory is an empty queue. */
struct retired_queue {
    struct retired *first, *last;
    size_t count;
};

static inline void retired_push(struct retired_queue *queue, struct retired *item, uint64_t epoch)
{
    *item = (struct retired){.epoch = epoch};
    if (queue->first)
        queue->last->next = item;
    else
        queue->first = item;
    queue->last = item;
    queue->count++;
}

/* Any thread may put an item on a stack, from which the owner of a queue retires it later. */
static inline void retired_hand_in(_Atomic(struct retired *) *stack, struct retired *item)
{
    item->next = atomic_load(stack);
    while (!atomic_compare_exchange_weak(stack, &item->next, item)) {
    }
}

static inline void retired_collect(struct retired_queue *queue, _Atomic(struct retired *) *stack,
                                   uint64_t epoch)
{
    struct retired *item = atomic_load(stack) ? atomic_exchange(stack, NULL) : NULL;

    for (struct retired *next; item; item = next) {
        next = item->next;
        retired_push(queue, item, epoch);
    }
}

/* Cuts off, as a list, all that was retired before `epoch`. */
static inline struct retired *retired_take_before(struct retired_queue *queue, uint64_t epoch)
{
    struct retired *taken = queue->first, **end = &taken;

    for (; *end && (*end)->epoch < epoch; end = &(*end)->next)
        queue->count--;
    queue->first = *end;
    *end = NULL;
    return taken;
}

#endif
