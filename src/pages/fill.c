#include "pages/fill.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "pages/residency.h"
#include "pages/tiering.h"

struct waiter {
    struct waiter *next;
    struct read *read;
    bool is_own;
    bool was_last; /* the read waits for no other fill */
};

static struct fill *fill_at(struct list *link)
{
    return container_of(link, struct fill, link);
}

static void set_fate(struct store *store, struct page *page, enum page_fate fate)
{
    if (page->fate == PAGE_SPECULATIVE) {
        store->readahead.used_pages--;
        count(store->counters, fate == PAGE_WANTED ? COUNT_READAHEAD_USED : COUNT_READAHEAD_WASTED,
              1);
    }
    page->fate = fate;
}

/* In a fill that is done, a page leaves as soon as its fate is known. */
static void settle_page(struct fill *fill, unsigned slot)
{
    struct page *page = fill->pages[slot];
    if (!fill->is_done || !page || page->fate == PAGE_SPECULATIVE)
        return;
    if (page->fate == PAGE_WANTED)
        residency_insert(fill->file, page, fill->is_doubtful);
    if (page->fate == PAGE_WANTED && fill->is_favoured)
        residency_promote(fill->file, page->index);
    page_put(page);
    fill->pages[slot] = NULL;
    fill->held_pages--;
}

void fill_tidy(struct fill *fill)
{
    if (!fill->is_done || fill->held_pages > 0)
        return;
    struct readahead_pool *pool = &fill->file->store->readahead;
    pthread_mutex_lock(&pool->lock);
    list_remove(&fill->staged_link);
    pthread_mutex_unlock(&pool->lock);
    list_remove(&fill->link);
    free(fill);
}

static void overtake_pages(struct fill *fill, uint64_t first_page, uint64_t end_page)
{
    uint64_t end = min_u64(end_page, fill->first_page + fill->page_count);
    for (uint64_t index = max_u64(first_page, fill->first_page); index < end; index++) {
        unsigned slot = index - fill->first_page;
        if (fill->pages[slot]) {
            set_fate(fill->file->store, fill->pages[slot], PAGE_OVERTAKEN);
            settle_page(fill, slot);
        }
    }
}

void fill_overtake(struct fill *fill, uint64_t first_page, uint64_t end_page)
{
    overtake_pages(fill, first_page, end_page);
    fill_tidy(fill);
}

void fills_overtake(struct file *file, uint64_t first_page, uint64_t end_page)
{
    list_for_each (link, &file->fills)
        fill_overtake(fill_at(link), first_page, end_page);
}

void fills_overtake_doubtful(struct file *file)
{
    list_for_each (link, &file->fills)
        if (fill_at(link)->is_doubtful)
            fill_overtake(fill_at(link), 0, LAST_PAGE);
}

bool fill_offers(const struct fill *fill, uint64_t index)
{
    uint64_t slot = index - fill->first_page; /* wraps if it is before the fill */
    return slot < fill->page_count && fill->pages[slot] &&
           fill->pages[slot]->fate != PAGE_OVERTAKEN;
}

struct fill *fill_find(struct file *file, uint64_t index)
{
    list_for_each (link, &file->fills)
        if (fill_offers(fill_at(link), index))
            return fill_at(link);
    return NULL;
}

int fill_await(struct fill *fill, struct read *read, bool is_own)
{
    if (fill->is_done)
        return 0;
    struct waiter *waiter = malloc(sizeof(*waiter));
    if (!waiter)
        return -ENOMEM;
    *waiter = (struct waiter){.next = fill->waiters, .read = read, .is_own = is_own};
    fill->waiters = waiter;
    read->awaited_fills++;
    return 0;
}

struct page *fill_take(struct fill *fill, uint64_t index)
{
    unsigned slot = index - fill->first_page;
    struct page *page = page_get(fill->pages[slot]);
    if (page->fate == PAGE_SPECULATIVE)
        set_fate(fill->file->store, page, PAGE_WANTED);
    settle_page(fill, slot);
    return page;
}

/*
 * An early end means that the file shrank, and an error in another's fill may lie outside what this
 * read needs. Both earn one more try, whose outcome stands.
 */
static void report_shortfall(const struct fill *fill, const struct waiter *waiter)
{
    struct read *read = waiter->read;
    uint64_t reached = fill->transfer.offset + fill->transfer.read_bytes;

    if (fill->transfer.error && (waiter->is_own || read->is_retry))
        read->error = fill->transfer.error;
    else if (!read->is_retry)
        read->wants_retry = true;
    else
        read->length = min_u64(read->length, reached - min_u64(reached, read->offset));
}

static void zero_past_end(struct fill *fill)
{
    uint64_t page_bytes = fill->file->store->config.page_bytes;
    size_t tail_bytes = fill->length % page_bytes;
    if (tail_bytes)
        memset(page_data(fill->pages[fill->page_count - 1]) + tail_bytes, 0,
               page_bytes - tail_bytes);
}

static void stage(struct fill *fill)
{
    struct readahead_pool *pool = &fill->file->store->readahead;
    if (fill->wanted_ns)
        fill->wanted_ns = clock_now_ns(); /* its reader has been waiting, not idle */
    pthread_mutex_lock(&pool->lock);
    list_append(&pool->staged_fills, &fill->staged_link);
    pthread_mutex_unlock(&pool->lock);
}

static void finish(struct transfer *transfer)
{
    struct fill *fill = container_of(transfer, struct fill, transfer);
    struct file *file = fill->file;
    bool is_whole = !transfer->error && transfer->part_count == 0;

    pthread_mutex_lock(&file->lock);
    if (is_whole)
        tiering_publish(fill);
    else
        overtake_pages(fill, 0, LAST_PAGE);
    descriptor_put(transfer->source);
    struct waiter *waiters = fill->waiters;
    for (struct waiter *waiter = waiters; waiter; waiter = waiter->next) {
        if (!is_whole)
            report_shortfall(fill, waiter);
        waiter->was_last = --waiter->read->awaited_fills == 0;
    }
    fill->is_done = true;
    for (unsigned slot = 0; slot < fill->page_count; slot++)
        settle_page(fill, slot);
    if (fill->held_pages > 0)
        stage(fill);
    fill_tidy(fill);
    pthread_mutex_unlock(&file->lock);

    for (struct waiter *waiter = waiters, *next; waiter; waiter = next) {
        next = waiter->next;
        if (waiter->was_last)
            waiter->read->done(waiter->read);
        free(waiter);
    }
    file_put(file);
}

/* Returns false if the tiers have left nothing to read. */
static bool read_missing(struct fill *fill)
{
    struct store *store = fill->file->store;
    uint64_t page_bytes = store->config.page_bytes;
    struct transfer *transfer = &fill->transfer;

    if (fill->missing_first == fill->missing_end)
        return false;
    transfer->offset = (fill->first_page + fill->missing_first) << store->page_shift;
    for (unsigned slot = fill->missing_first; slot < fill->missing_end; slot++)
        transfer->part_count = page_add_part(fill->pages[slot], 0,
                                             min_u64(page_bytes, fill->length - slot * page_bytes),
                                             transfer->parts, transfer->part_count);
    engine_submit(store->engine, transfer);
    return true;
}

static void go_on_after_tiers(struct fill *fill)
{
    if (!read_missing(fill))
        finish(&fill->transfer);
}

/* For a fill that a tier's buffer answered on the spot, so that nobody waits for it yet. */
static void finish_at_once(struct fill *fill, enum page_fate fate)
{
    fill->is_done = true;
    if (fate == PAGE_SPECULATIVE)
        stage(fill);
    descriptor_put(fill->transfer.source);
    fill->file->references--;
}

static int add_pages(struct fill *fill, enum page_fate fate)
{
    struct store *store = fill->file->store;

    unsigned made = pages_create(&store->arena, fill->file, fill->first_page, fill->started_ns,
                                 fill->pages, fill->page_count);
    if (made < fill->page_count) {
        while (made > 0)
            page_put(fill->pages[--made]);
        return -ENOMEM;
    }
    for (unsigned slot = 0; slot < made; slot++)
        fill->pages[slot]->fate = fate;
    zero_past_end(fill);
    if (fate == PAGE_SPECULATIVE)
        store->readahead.used_pages += fill->page_count;
    return 0;
}

struct fill *fill_start(struct file *file, struct descriptor *source, uint64_t first_page,
                        unsigned page_count, enum page_fate fate)
{
    struct store *store = file->store;
    uint64_t offset = first_page << store->page_shift;
    uint64_t now_ns = clock_now_ns();
    struct fill *fill =
        malloc(sizeof(*fill) + page_count * (sizeof(struct page *) + sizeof(struct iovec)));
    if (!fill)
        return NULL;
    *fill = (struct fill){
        .file = file,
        .first_page = first_page,
        .page_count = page_count,
        .held_pages = page_count,
        .missing_end = page_count,
        .started_ns = now_ns,
        .wanted_ns = now_ns,
        .length = min_u64((uint64_t)page_count << store->page_shift, file->size - offset),
        .transfer = {.done = finish},
    };
    fill->transfer.parts = (struct iovec *)&fill->pages[page_count];
    if (add_pages(fill, fate) < 0) {
        free(fill);
        return NULL;
    }
    fill->is_doubtful = file_note_load(file, now_ns);
    list_init(&fill->staged_link);
    list_append(&file->fills, &fill->link);
    list_for_each (link, &file->changes) {
        const struct change *change = container_of(link, struct change, link);
        if (!change->is_pause)
            overtake_pages(fill, change->first_page, change->end_page);
    }
    file->references++;
    fill->transfer.source = descriptor_get(source);
    if (!tiering_fetch(fill, go_on_after_tiers) && !read_missing(fill))
        finish_at_once(fill, fate);
    return fill;
}
