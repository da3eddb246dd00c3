/* Loads a small file that no program has asked for yet. Its pages wait in their fill. */
#include <errno.h>
#include <semaphore.h>

#include "pages/budget.h"
#include "pages/file.h"
#include "pages/fill.h"
#include "pages/lifetime.h"

struct prefetching {
    struct read read;
    sem_t fetched;
};

static void on_fetched(struct read *read)
{
    sem_post(&container_of(read, struct prefetching, read)->fetched);
}

bool store_has_room_to_prefetch(struct store *store, uint64_t bytes)
{
    /* The other half is left to streams. */
    return store->config.readahead_bytes > 0 &&
           readahead_live_pages(store) + pages_for(store, bytes) <=
               readahead_limit_pages(store) / 2;
}

static bool may_prefetch(const struct file *file)
{
    /* Pages that are racy or have a lifetime might have to go before their use. */
    return file->size > 0 && lifetime_shortest_ns(file) == FOREVER_NS && file_is_small(file) &&
           file->set->resident_pages == 0 && list_is_empty(&file->fills) &&
           file->own.change_count == 0 && !file->own.changed_since_stat &&
           !file->own.has_failed_change && clock_now_ns() >= file->racy.settled_ns;
}

bool file_wants_prefetch(struct file *file)
{
    lock_take(&file->lock);
    bool wants = may_prefetch(file);
    lock_release(&file->lock);
    return wants;
}

int file_prefetch(struct file *file, struct descriptor *source, unsigned generation,
                  uint64_t opened_ns)
{
    struct prefetching prefetching = {.read = {.file = file, .done = on_fetched}};
    struct read *read = &prefetching.read;
    struct fill *fill = NULL;

    sem_init(&prefetching.fetched, 0, 0);
    lock_take(&file->lock);
    /* On an object store, a descriptor from before our own change reads the old bytes. */
    if (may_prefetch(file) && generation == file->generation && file->own.changed_ns < opened_ns)
        fill = fill_start(file, source, 0, pages_for(file->store, file->size), 0);
    if (fill) {
        fill_mark_prefetched(fill);
        read->error = fill_await(fill, read, true);
    }
    bool waits = read->awaited_fills > 0;
    lock_release(&file->lock);
    while (waits && sem_wait(&prefetching.fetched) < 0)
        continue;
    sem_destroy(&prefetching.fetched);
    return fill ? read->error : -EALREADY;
}
