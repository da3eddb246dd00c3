#include "pages/readahead.h"

#include "pages/budget.h"
#include "pages/fill.h"
#include "pages/lifetime.h"

/* Two small reads in a row happen by chance. */
#define MIN_RUN_BYTES (16 * KIB)
/* Where reads run one at a time, a longer window gains nothing, and holds up the next seek. */
#define IN_ORDER_WINDOW_BYTES (4 * MIB)
/* How long staged pages wait for their reader, with room short and with room to spare. */
#define CROWDED_WAIT_NS (250 * MILLISECOND_NS)
#define LONGEST_WAIT_NS (30 * SECOND_NS)
#define PATIENT_WAIT_NS (600 * SECOND_NS)

enum {
    WINDOW_PER_RUN = 4,   /* the window is this many times what the stream has read */
    FILLS_PER_WINDOW = 4, /* at least, so that several are in flight */
    REORDERED_READS = 4,  /* asynchronous reads arrive this far out of order */
    SEQUENTIAL_GRACE = 64 /* stray reads that a sequential stream outlasts */
};

static bool is_sequential(const struct stream *stream)
{
    return stream->read_count >= 2 && stream->run_bytes >= MIN_RUN_BYTES;
}

static bool is_near(const struct stream *stream, const struct read *read)
{
    uint64_t distance =
        max_u64(stream->next_offset, read->offset) - min_u64(stream->next_offset, read->offset);
    return is_sequential(stream) && distance <= REORDERED_READS * read->size;
}

static int64_t idleness(const struct reader *reader, const struct stream *stream)
{
    return (int64_t)(reader->turn - stream->last_turn) -
           (is_sequential(stream) ? SEQUENTIAL_GRACE : 0);
}

static struct stream *choose_stream(struct reader *reader, const struct read *read)
{
    struct stream *near = NULL;
    struct stream *idlest = reader->streams;
    for (struct stream *stream = reader->streams; stream < reader->streams + STREAMS_PER_HANDLE;
         stream++) {
        if (stream->read_count > 0 && stream->next_offset == read->offset)
            return stream;
        if (is_near(stream, read))
            near = stream;
        if (idleness(reader, stream) > idleness(reader, idlest))
            idlest = stream;
    }
    if (near)
        return near;
    *idlest = (struct stream){0};
    return idlest;
}

bool readahead_continues_page(const struct read *read)
{
    if (read->offset % read->file->store->config.page_bytes == 0)
        return false;
    for (size_t i = 0; i < STREAMS_PER_HANDLE; i++)
        if (read->reader->streams[i].next_offset == read->offset)
            return true;
    return false;
}

void readahead_follow(struct read *read)
{
    struct stream *stream = choose_stream(read->reader, read);
    uint64_t end = read->offset + read->length;

    assert_held(&read->file->lock);
    read->stream = stream;
    if (end > stream->next_offset)
        stream->run_bytes += min_u64(read->length, end - stream->next_offset);
    stream->next_offset = max_u64(stream->next_offset, end);
    stream->read_count += stream->read_count < UINT32_MAX;
    stream->last_turn = ++read->reader->turn;
}

static void mark_wanted(struct file *file, uint64_t first_page, uint64_t end_page, uint64_t time_ns)
{
    list_for_each (link, &file->fills) {
        struct fill *fill = container_of(link, struct fill, link);
        if (fill->first_page < end_page && fill->first_page + fill->page_count > first_page)
            atomic_store_explicit(&fill->wanted_ns, time_ns, memory_order_relaxed);
    }
}

static void fill_absent(const struct read *read, uint64_t first_page, uint64_t end_page)
{
    for (uint64_t index = first_page; index < end_page; index++) {
        uint64_t run_start = index;
        while (index < end_page && page_is_absent(read->file, index))
            index++;
        if (index > run_start)
            fill_start(read->file, read->source, run_start, index - run_start, 0);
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
    struct stream *stream = read->stream;
    uint64_t position = read->first_page + read->page_count;

    assert_held(&file->lock);
    if (!is_sequential(stream) || !is_near(stream, read) || store->config.readahead_bytes == 0)
        return;
    uint64_t limit = readahead_limit_pages(store);
    uint64_t wanted_bytes =
        min_u64(store->config.readahead_bytes, stream->run_bytes * WINDOW_PER_RUN);
    if (read->source->reads.is_ordered)
        wanted_bytes = min_u64(wanted_bytes, IN_ORDER_WINDOW_BYTES);
    /* Half of the pool at most, so that a second reader finds room. */
    uint64_t window = min_u64(pages_for(store, wanted_bytes), (limit + 1) / 2);
    uint64_t batch =
        min_u64(max_u64(window / FILLS_PER_WINDOW, 1), pages_for(store, MAX_REQUEST_BYTES));
    uint64_t file_pages = pages_for(store, file->size);
    /* The room that stalled fills leave is for other files. */
    bool is_stalled = pool->stalled_pages > 0 && has_stalled_fill(file);

    if (fell_behind || stream->ahead_page < position)
        stream->ahead_page = position;
    while (stream->ahead_page < file_pages && stream->ahead_page + batch <= position + window &&
           (is_stalled ? pool->used_pages : readahead_live_pages(store)) + batch <= limit) {
        uint64_t end_page = min_u64(stream->ahead_page + batch, file_pages);
        fill_absent(read, stream->ahead_page, end_page);
        stream->ahead_page = end_page;
    }
    mark_wanted(file, position, stream->ahead_page, clock_now_ns());
}

void file_abandon_readahead(struct file *file)
{
    lock_take(&file->lock);
    mark_wanted(file, 0, LAST_PAGE, 0);
    list_for_each (link, &file->fills) {
        fill_release_held(container_of(link, struct fill, link));
        fill_tidy(container_of(link, struct fill, link));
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
