#include "pages/transit.h"

#include "pages/budget.h"

enum {
    MOST_READS = 128,   /* a smaller read weighs this share of the limit */
    STALLED_LIMITS = 2, /* past this many times the limit, stalled reads count again */
};

/* Hits count too: a waiting read keeps them in memory even if they are evicted. */
static uint64_t pages_of(const struct read *read)
{
    const struct store *store = read->file->store;
    return pages_for(store, read->offset + read->size) - (read->offset >> store->page_shift);
}

static bool needs_probe(const struct transit *transit, const struct read *read)
{
    return load_stalled(&transit->load) >= transit->limit_pages / 2 && !read->is_probed &&
           read->source->answered_ns <= transit->stalled_ns;
}

static bool take_room(struct transit *transit, struct read *read)
{
    uint64_t limit = transit->limit_pages;
    uint64_t weight = max_u64(pages_of(read), limit / MOST_READS);
    uint64_t room = limit + min_u64(load_stalled(&transit->load), STALLED_LIMITS * limit) +
                    (transit->spare_room ? budget_unused_pages(transit->spare_room) / 2 : 0);

    if (transit->load.total + weight > room)
        return false;
    read->transit_weight = weight;
    read->transit_tick = load_add(&transit->load, weight);
    transit->used_pages += pages_of(read);
    return true;
}

/* Returns the first in line, if it need wait no longer. */
static struct read *take_next(struct transit *transit)
{
    if (list_is_empty(&transit->waiting_reads))
        return NULL;
    struct read *read = container_of(transit->waiting_reads.next, struct read, queue_link);
    read->wants_probe = needs_probe(transit, read);
    if (!read->wants_probe && !take_room(transit, read))
        return NULL;
    list_remove(&read->queue_link);
    return read;
}

static void go_on(struct read *read)
{
    if (read->wants_probe)
        read->done(read);
    else
        read->start(read);
}

/* Releases the lock. */
static void start_waiting(struct transit *transit)
{
    if (!transit->is_admitting) {
        transit->is_admitting = true;
        for (struct read *read; (read = take_next(transit));) {
            lock_release(&transit->lock);
            go_on(read);
            lock_take(&transit->lock);
        }
        transit->is_admitting = false;
    }
    lock_release(&transit->lock);
}

void transit_enter(struct transit *transit, struct read *read)
{
    lock_take(&transit->lock);
    bool others_wait = !list_is_empty(&transit->waiting_reads);
    list_append(&transit->waiting_reads, &read->queue_link);
    bool is_next = !others_wait && take_next(transit);
    lock_release(&transit->lock);
    if (is_next)
        go_on(read);
}

void transit_leave(struct transit *transit, struct read *read)
{
    if (!read->transit_weight)
        return;
    lock_take(&transit->lock);
    load_remove(&transit->load, read->transit_weight, read->transit_tick);
    transit->used_pages -= pages_of(read);
    read->transit_weight = 0;
    start_waiting(transit);
}

void transit_tick(struct transit *transit)
{
    lock_take(&transit->lock);
    if (load_tick(&transit->load) > 0)
        transit->stalled_ns = clock_now_ns();
    start_waiting(transit);
}
