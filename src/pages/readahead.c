#include "pages/readahead.h"

#include "pages/budget.h"
#include "pages/file.h"
#include "pages/fill.h"
#include "pages/lifetime.h"
#include "predict/guess.h"

/* Where reads run one at a time, a longer window gains nothing, and holds up the next seek. */
#define IN_ORDER_WINDOW_BYTES (4 * MIB)
/* How long staged pages wait for their reader, with room short and with room to spare. */
#define CROWDED_WAIT_NS (250 * MILLISECOND_NS)
#define LONGEST_WAIT_NS (30 * SECOND_NS)
#define PATIENT_WAIT_NS (600 * SECOND_NS)

static void mark_wanted(struct file *file, const struct read_pattern *pattern)
{
    uint64_t now_ns = clock_now_ns();
    list_for_each (link, &file->fills) {
        struct fill *fill = container_of(link, struct fill, link);
        if (fill->guesser == pattern && fill->stream == pattern->current)
            atomic_store_explicit(&fill->wanted_ns, now_ns, memory_order_relaxed);
    }
}

static void fill_absent(const struct read *read, struct byte_extent guess)
{
    struct store *store = read->file->store;
    struct read_pattern *pattern = read->reader->pattern;
    uint64_t end_page = pages_for(store, guess.end);

    for (uint64_t first = guess.start >> store->page_shift; first < end_page;) {
        unsigned count = pages_absent(read->file, first, end_page);
        struct fill *fill = count ? fill_start(read->file, read->source, first, count, 0) : NULL;
        if (fill) {
            fill->guesser = pattern;
            fill->stream = pattern->current;
            guess_pay(pattern, (uint64_t)count << store->page_shift);
        }
        first += max_u64(count, 1);
    }
}

static bool has_stalled_fill(struct file *file)
{
    uint64_t now_ns = clock_now_ns();
    list_for_each (link, &file->fills) {
        const struct fill *fill = container_of(link, struct fill, link);
        if (!fill->is_done && now_ns >= fill->started_ns + HOUSEKEEPING_TICK_NS)
            return true;
    }
    return false;
}

void readahead_extend(const struct read *read, bool fell_behind)
{
    struct file *file = read->file;
    struct store *store = file->store;
    struct readahead_pool *pool = &store->readahead;
    struct read_pattern *pattern = read->reader->pattern;
    struct byte_extent guess;

    assert_held(&file->lock);
    if (!pattern || read->length == 0)
        return;
    uint64_t limit_pages = readahead_limit_pages(store);
    struct guess_limits limits = {
        .file_bytes = file->size,
        .link = file_pacer(file)->sizes,
        .is_in_order = read->source->reads.is_ordered,
        /* Half of the pool at most, so that a second reader finds room. */
        .ahead_bytes =
            min_u64(store->config.readahead_bytes, (limit_pages + 1) / 2 << store->page_shift)};
    if (limits.is_in_order)
        limits.ahead_bytes = min_u64(limits.ahead_bytes, IN_ORDER_WINDOW_BYTES);
    /* The room that stalled fills leave is for other files. */
    bool is_stalled = pool->stalled_pages > 0 && has_stalled_fill(file);

    if (fell_behind)
        pattern_forget_guesses(pattern);
    for (;; fill_absent(read, guess)) {
        uint64_t used_pages = is_stalled ? pool->used_pages : readahead_live_pages(store);
        limits.room_bytes = (limit_pages - min_u64(limit_pages, used_pages)) << store->page_shift;
        if (!guess_next(pattern, limits, &guess))
            break;
    }
    mark_wanted(file, pattern);
}

void file_abandon_readahead(struct file *file)
{
    lock_take(&file->lock);
    list_for_each (link, &file->fills) {
        struct fill *fill = container_of(link, struct fill, link);
        fill->wanted_ns = 0;
        fill_release_held(fill);
        fill_tidy(fill);
    }
    lock_release(&file->lock);
}

/* Returns a staged fill with its file locked, or NULL. */
static struct fill *lock_idle_fill(struct readahead_pool *pool, struct list *fills,
                                   uint64_t wait_ns, bool or_abandoned)
{
    uint64_t now_ns = clock_now_ns();
    struct fill *found = NULL;

    lock_take(&pool->lock);
    list_for_each (link, fills) {
        struct fill *fill = container_of(link, struct fill, staged_link);
        uint64_t since_ns = fill->wanted_ns;
        if (!since_ns && !or_abandoned)
            since_ns = fill->started_ns;
        bool is_idle = since_ns + min_u64(wait_ns, lifetime_shortest_ns(fill->file)) <= now_ns;
        /* A file's lock comes before the pool's, so it can only be tried. */
        if (is_idle && lock_try(&fill->file->lock))
            found = fill;
        if (found || (!is_idle && fill->is_prefetched)) /* those may be many, and are in order */
            break;
    }
    lock_release(&pool->lock);
    return found;
}

static bool drop_idle_fill(struct readahead_pool *pool, struct list *fills, uint64_t wait_ns,
                           bool or_abandoned)
{
    struct fill *fill = lock_idle_fill(pool, fills, wait_ns, or_abandoned);
    if (!fill)
        return false;
    struct file *file = fill->file;
    fill_release_held(fill);
    fill_supersede(fill, 0, LAST_PAGE);
    lock_release(&file->lock);
    return true;
}

void readahead_make_room(struct store *store)
{
    struct readahead_pool *pool = &store->readahead;
    while (readahead_live_pages(store) > readahead_limit_pages(store) / 4 * 3 &&
           drop_idle_fill(pool, &pool->staged_fills, CROWDED_WAIT_NS, true))
        continue;
    while (readahead_live_pages(store) > readahead_limit_pages(store) / 4 * 3 &&
           drop_idle_fill(pool, &pool->prefetched_fills, LONGEST_WAIT_NS, true))
        continue;
    /* The cache has come to need the room that the pool was using. */
    while (readahead_live_pages(store) > pool->own_pages + budget_unused_pages(&store->budget) &&
           (drop_idle_fill(pool, &pool->prefetched_fills, 0, true) ||
            drop_idle_fill(pool, &pool->staged_fills, 0, true)))
        continue;
}

void readahead_expire(struct store *store)
{
    struct readahead_pool *pool = &store->readahead;
    uint64_t used = store->counters->totals[COUNT_PREFETCH_USED], now_ns = clock_now_ns();

    if (used != pool->prefetch_used) {
        pool->prefetch_used = used;
        pool->prefetch_used_ns = now_ns;
    }
    /* A program that reads a large folder at random comes late for many of its files. */
    bool is_patient =
        now_ns < pool->prefetch_used_ns + LONGEST_WAIT_NS && pool->used_pages > pool->own_pages;
    while (drop_idle_fill(pool, &pool->staged_fills, LONGEST_WAIT_NS, false) ||
           drop_idle_fill(pool, &pool->prefetched_fills,
                          is_patient ? PATIENT_WAIT_NS : LONGEST_WAIT_NS, false))
        continue;
}
