/* Loads parts of a file that no program has asked for yet. The pages wait in their fills. */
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

static bool is_at_rest(const struct file *file)
{
    /* Pages that are racy or have a lifetime might have to go before their use. */
    return lifetime_shortest_ns(file) == FOREVER_NS && list_is_empty(&file->fills) &&
           file->own.change_count == 0 && !file->own.changed_since_stat &&
           !file->own.has_failed_change && clock_now_ns() >= file->racy.settled_ns;
}

/* From the part's first absent page on. */
static struct page_range absent_pages_of(struct file *file, struct byte_extent part)
{
    uint64_t first_page = part.start >> file->store->page_shift;
    uint64_t end_page = pages_for(file->store, min_u64(part.end, file->size));

    while (first_page < end_page && !page_is_absent(file, first_page))
        first_page++;
    return (struct page_range){file->id, first_page,
                               first_page + pages_absent(file, first_page, end_page)};
}

bool file_wants_prefetch(struct file *file, const struct footprint *parts)
{
    bool wants = false;

    lock_take(&file->lock);
    for (unsigned i = 0; i < parts->count && !wants && is_at_rest(file); i++) {
        struct page_range absent = absent_pages_of(file, parts->extents[i]);
        wants = absent.first_page < absent.end_page;
    }
    lock_release(&file->lock);
    return wants;
}

int file_prefetch(struct file *file, const struct footprint *parts, struct descriptor *source,
                  unsigned generation, uint64_t opened_ns)
{
    struct prefetching prefetching = {.read = {.file = file, .done = on_fetched}};
    struct read *read = &prefetching.read;
    bool has_fill = false;

    sem_init(&prefetching.fetched, 0, 0);
    lock_take(&file->lock);
    /* On an object store, a descriptor from before our own change reads the old bytes. */
    bool is_wanted =
        is_at_rest(file) && generation == file->generation && file->own.changed_ns < opened_ns;
    for (unsigned i = 0; i < parts->count && is_wanted && !read->error; i++) {
        struct page_range absent = absent_pages_of(file, parts->extents[i]);
        unsigned count = absent.end_page - absent.first_page;
        struct fill *fill = count ? fill_start(file, source, absent.first_page, count, 0) : NULL;
        if (!fill)
            continue;
        fill_mark_prefetched(fill, !has_fill);
        read->error = fill_await(fill, read, true);
        has_fill = true;
    }
    bool waits = read->awaited_fills > 0;
    lock_release(&file->lock);
    while (waits && sem_wait(&prefetching.fetched) < 0)
        continue;
    sem_destroy(&prefetching.fetched);
    return has_fill ? read->error : -EALREADY;
}
