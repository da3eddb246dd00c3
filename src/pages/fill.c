#include "pages/fill.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "pages/residency.h"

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
    if (!fill->is_done || page->fate == PAGE_SPECULATIVE)
        return;
    if (page->fate == PAGE_WANTED)
        residency_insert(fill->file, page, fill->is_doubtful);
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
    bool is_whole = !transfer->error && transfer->read_bytes == fill->length;

    descriptor_put(transfer->source);
    pthread_mutex_lock(&file->lock);
    if (!is_whole)
        overtake_pages(fill, 0, LAST_PAGE);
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

static int add_pages(struct fill *fill, uint64_t now_ns, enum page_fate fate)
{
    struct store *store = fill->file->store;
    uint64_t page_bytes = store->config.page_bytes;

    for (unsigned slot = 0; slot < fill->page_count; slot++) {
        struct page *page = page_create(&store->arena, fill->first_page + slot);
        if (!page) {
            while (slot > 0)
                page_put(fill->pages[--slot]);
            return -ENOMEM;
        }
        page->fate = fate;
        page->loaded_ns = now_ns;
        fill->pages[slot] = page;
        fill->transfer.part_count =
            page_add_part(page, 0, min_u64(page_bytes, fill->length - slot * page_bytes),
                          fill->transfer.parts, fill->transfer.part_count);
    }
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
        .wanted_ns = now_ns,
        .length = min_u64((uint64_t)page_count << store->page_shift, file->size - offset),
        .transfer = {.offset = offset, .done = finish},
    };
    fill->transfer.parts = (struct iovec *)&fill->pages[page_count];
    if (add_pages(fill, now_ns, fate) < 0) {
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
    engine_submit(store->engine, &fill->transfer);
    return fill;
}
