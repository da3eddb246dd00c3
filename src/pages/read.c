/* The read path: look-up, then for the misses a place in transit, fills, and the wait for them. */
#include <errno.h>
#include <string.h>

#include "pages/budget.h"
#include "pages/fill.h"
#include "pages/pinning.h"
#include "pages/readahead.h"
#include "pages/reader.h"
#include "pages/reread.h"
#include "pages/residency.h"
#include "pages/small_file.h"
#include "pages/tiering.h"
#include "pages/trace.h"
#include "pages/transit.h"
#include "predict/guess.h"

bool reader_is_current(const struct reader *reader, const struct file *file)
{
    return reader->generation == file->generation;
}

void read_init(struct read *read, struct file *file, struct reader *reader, uint64_t offset,
               size_t size)
{
    memset(read, 0, offsetof(struct read, pages));
    read->file = file;
    read->reader = reader;
    read->offset = offset;
    read->size = size;
}

static void find_span(struct read *read)
{
    const struct file *file = read->file;
    read->length = min_u64(read->size, file->size - min_u64(file->size, read->offset));
    read->first_page = read->offset >> file->store->page_shift;
    read->page_count =
        read->length ? pages_for(file->store, read->offset + read->length) - read->first_page : 0;
}

/* Small reads of one page in a row are one use of it. */
static unsigned repeated_pages(const struct read *read)
{
    return read->page_count > 0 && reader_continues_page(read);
}

/* Returns the number found. The first `repeat_count` pages earn no frequency. */
static unsigned find_pages(struct read *read, unsigned repeat_count)
{
    struct crema_cache *cache = read->file->store->cache;
    unsigned found = 0;

    bool has_entered = crema_enter(cache) == 0; /* if not, every page is a miss */
    for (unsigned i = 0; i < read->page_count; i++) {
        unsigned flags = i < repeat_count ? CREMA_FIND_REPEAT : 0;
        struct page *page = residency_find(read->file, read->first_page + i, flags);
        if (!page && !read->is_warming && !list_is_empty(&read->file->fills))
            page = fill_find_held(read->file, read->first_page + i);
        read->pages[i] = page_get(page);
        found += read->pages[i] != NULL;
    }
    if (has_entered)
        crema_leave(cache);
    return found;
}

static void put_pages(struct read *read)
{
    for (unsigned i = 0; i < read->page_count; i++)
        page_put(read->pages[i]);
    read->page_count = 0;
}

/* Spares the policy from hearing twice of the pages that precede a miss. */
static bool may_all_hit(const struct read *read)
{
    const struct file *file = read->file;
    if (read->page_count <= 1 || file->set->resident_pages >= pages_for(file->store, file->size))
        return true;
    return residency_holds_all(file, read->first_page, read->page_count);
}

static void pin_found_pages(const struct read *read)
{
    for (unsigned i = 0; read->file->pin.slot_count > 0 && i < read->page_count; i++)
        if (read->pages[i])
            pinning_adopt(read->file, read->pages[i]);
}

/* Once for each read. */
static void account(struct read *read, unsigned repeated, unsigned found)
{
    struct file *file = read->file;
    struct store *store = file->store;

    reader_follow(read, found < read->page_count);
    file->use.read_bytes += read->length;
    count(store->counters, COUNT_READ_BYTES, read->length);
    budget_note_use(file, read->page_count - repeated);
    count(store->counters, COUNT_HITS, found - (repeated && read->pages[0]));
    if (found < read->page_count)
        count(store->counters, COUNT_MISSES, read->page_count - found);
    heat_note(&store->heat, file->id, read->length,
              min_u64(read->length, (uint64_t)(read->page_count - found) << store->page_shift));
    advisor_note(store->advisor, file->set->history_key, read->first_page + repeated,
                 read->page_count - repeated);
    pin_found_pages(read);
    trace_read(store, file->id, read->first_page + repeated, read->page_count - repeated);
}

static void take_page(struct read *read, struct fill *fill, unsigned i)
{
    struct read_pattern *pattern = read->reader->pattern;
    unsigned speculative_pages = fill->speculative_pages;

    read->pages[i] = fill_take(fill, read->first_page + i);
    if (pattern && fill->guesser == pattern && fill->speculative_pages < speculative_pages)
        guess_refund(pattern, read->file->store->config.page_bytes);
}

/* A small file's pages may wait in their fill. The first read of each is a miss. */
static bool look_up_staged(struct read *read)
{
    struct fill *fill = read->page_count ? fill_find_staged(read->file, read->first_page) : NULL;
    unsigned repeated = fill ? repeated_pages(read) : 0, found = 0;

    for (unsigned i = 0; fill && i < read->page_count; i++)
        fill = fill_offers(fill, read->first_page + i) ? fill : NULL;
    if (!fill)
        return false;
    for (unsigned i = 0; i < read->page_count; i++) {
        struct page *page = fill->pages[read->first_page + i - fill->first_page];
        read->pages[i] = page->fate == PAGE_HELD ? page : NULL;
        found += read->pages[i] != NULL;
    }
    account(read, repeated, found);
    for (unsigned i = 0; i < read->page_count; i++)
        take_page(read, fill, i);
    fill->wanted_ns = clock_now_ns();
    fill_tidy(fill);
    return true;
}

/* Returns whether the kernel asks only because we dropped these pages. That is not counted. */
static bool take_sampled_marks(const struct read *read)
{
    unsigned sampled_count = 0;
    for (unsigned i = 0; read->is_for_kernel_cache && i < read->page_count; i++) {
        sampled_count += read->pages[i]->is_sampled;
        read->pages[i]->is_sampled = false;
    }
    return sampled_count > 0 && sampled_count == read->page_count;
}

bool read_lookup(struct read *read)
{
    struct file *file = read->file;
    bool is_hit = false;

    lock_take(&file->lock);
    find_span(read);
    bool may_hit = reader_is_current(read->reader, file) &&
                   !(read->skips_shrunk_end && read->length < read->size && file->has_shrunk);
    if (may_hit && !list_is_empty(&file->fills) && look_up_staged(read)) {
        lock_release(&file->lock);
        budget_make_room(file->store, 0);
        return true;
    }
    if (may_hit && may_all_hit(read)) {
        unsigned repeated = repeated_pages(read);
        is_hit = find_pages(read, repeated) == read->page_count;
        if (!is_hit)
            put_pages(read);
        else if (!take_sampled_marks(read))
            account(read, repeated, read->page_count);
    }
    lock_release(&file->lock);
    return is_hit;
}

/* A retry joins no fill, so that its outcome is its own. */
static struct fill *fill_to_join(struct read *read, unsigned i)
{
    return read->is_retry ? NULL : fill_find(read->file, read->first_page + i);
}

static unsigned pages_to_load_along(const struct read *read)
{
    uint64_t end_page =
        read_takes_whole_file(read) ? pages_for(read->file->store, read->file->size) : 0;
    return pages_absent(read->file, read->first_page + read->page_count, end_page);
}

/* Takes the missing pages from `i` on that one fill can give. Returns their number. */
static unsigned take_run(struct read *read, unsigned i, bool *started_fill)
{
    struct fill *fill = fill_to_join(read, i);
    bool is_own = !fill;
    unsigned end = i + 1;

    while (end < read->page_count && !read->pages[end] &&
           (is_own ? !fill_to_join(read, end) : fill_offers(fill, read->first_page + end)))
        end++;
    if (is_own) {
        unsigned rest = end == read->page_count ? pages_to_load_along(read) : 0;
        fill = fill_start(read->file, read->source, read->first_page + i, end - i + rest, end - i);
        *started_fill = true;
    }
    if (!fill || fill_await(fill, read, is_own) < 0) {
        read->error = -ENOMEM;
        return end - i;
    }
    fill->is_favoured |= read->is_warming;
    for (unsigned j = i; j < end; j++)
        take_page(read, fill, j);
    if (read->is_warming)
        fill_release_held(fill);
    fill_tidy(fill);
    return end - i;
}

static void favour_found_pages(const struct read *read)
{
    pin_found_pages(read);
    for (unsigned i = 0; i < read->page_count; i++)
        if (read->pages[i])
            residency_promote(read->file, read->first_page + i);
}

static void gather(struct read *read)
{
    bool started_fill = false;

    find_span(read);
    bool is_use = !read->is_warming && !read->is_retry;
    unsigned repeated = is_use ? repeated_pages(read) : read->page_count;
    if (is_use)
        small_file_drop_remnant(read);
    unsigned found = find_pages(read, repeated);
    if (is_use)
        account(read, repeated, found);
    else if (read->is_warming)
        favour_found_pages(read);
    for (unsigned i = 0; i < read->page_count;)
        i += read->pages[i] ? 1 : take_run(read, i, &started_fill);
    if (is_use && !read->error)
        readahead_extend(read, started_fill);
}

static void start(struct read *read)
{
    struct file *file = read->file;

    readahead_make_room(file->store);
    budget_make_room(file->store, 0);
    lock_take(&file->lock);
    if (reader_is_current(read->reader, file))
        gather(read);
    else
        read->wants_retry = true;
    bool is_done = read->awaited_fills == 0;
    lock_release(&file->lock);
    if (is_done)
        read->done(read);
}

static struct transit *transit_of(const struct read *read)
{
    struct store *store = read->file->store;
    return read->is_warming ? &store->warming : &store->transit;
}

/* Returns LAST_PAGE if all are cached or on their way, so that the read takes no new memory. */
static uint64_t choose_page_to_probe(struct read *read)
{
    uint64_t chosen = LAST_PAGE;

    lock_take(&read->file->lock);
    find_span(read);
    /* The last, since a file on tape may keep its start on disk; unless reads must go in order. */
    for (uint64_t index = read->first_page; index < read->first_page + read->page_count; index++)
        if (page_is_absent(read->file, index) &&
            (chosen == LAST_PAGE || !read->source->reads.is_ordered))
            chosen = index;
    read->page_count = 0;
    lock_release(&read->file->lock);
    return chosen;
}

void read_fetch(struct read *read)
{
    read->is_retry = read->wants_retry;
    read->wants_retry = read->is_probed = false;
    read->start = start;
    transit_enter(transit_of(read), read);
}

void read_probe_and_fetch(struct read *read)
{
    uint64_t index = choose_page_to_probe(read);

    read->wants_probe = false;
    read->is_probed = true;
    if (index == LAST_PAGE) {
        start(read);
        return;
    }
    if (!tiering_has_whole_file(read->file)) {
        descriptor_probe(read->source, index << read->file->store->page_shift);
        count(read->file->store->counters, COUNT_BACKING_READS, 1);
    }
    transit_enter(transit_of(read), read);
}

int read_parts(const struct read *read, struct iovec *parts)
{
    uint64_t page_bytes = read->file->store->config.page_bytes;
    size_t skip_bytes = read->offset % page_bytes;
    int count = 0;

    for (size_t left = read->length, i = 0; left > 0; i++, skip_bytes = 0) {
        size_t bytes = min_u64(left, page_bytes - skip_bytes);
        count = page_add_part(read->pages[i], skip_bytes, bytes, parts, count);
        left -= bytes;
    }
    return count;
}

void read_release(struct read *read)
{
    if (!read->error)
        reread_note_read(read);
    put_pages(read);
    transit_leave(transit_of(read), read);
}
