#include "pages/fill.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "pages/budget.h"
#include "pages/file.h"
#include "pages/lifetime.h"
#include "pages/residency.h"
#include "pages/tiering.h"

enum {
    CHEAP_DUPLICATE_SHARE = 4 /* of the room in the kernel's cache */
};

struct fill_waiter {
    struct fill_waiter *next;
    struct read *read;
    bool is_own;
    bool was_last; /* the read waits for no other fill */
};

static struct fill *fill_at(struct list *link)
{
    return container_of(link, struct fill, link);
}

static bool waits_in_fill(enum page_fate fate)
{
    return fate == PAGE_SPECULATIVE || fate == PAGE_HELD;
}

static void set_fate(struct fill *fill, struct page *page, enum page_fate fate)
{
    struct store *store = fill->file->store;
    if (page->fate == PAGE_SPECULATIVE) {
        enum counter_id used = fill->is_prefetched ? COUNT_PREFETCH_USED : COUNT_READAHEAD_USED;
        enum counter_id wasted =
            fill->is_prefetched ? COUNT_PREFETCH_WASTED : COUNT_READAHEAD_WASTED;
        count(store->counters, fate == PAGE_SUPERSEDED ? wasted : used, !fill->is_withdrawn);
        if (fill->is_done)
            store->readahead.unused_pages--;
        if (fill->stands_for_file && fate == PAGE_SUPERSEDED)
            count(store->counters, COUNT_PREFETCH_WASTED_FILES, 1);
        fill->stands_for_file = false;
        fill->speculative_pages--;
    }
    if (waits_in_fill(page->fate) && !waits_in_fill(fate))
        store->readahead.used_pages--;
    page->fate = fate;
}

/* In a fill that is done, a page leaves as soon as its fate is known. */
static void settle_page(struct fill *fill, unsigned slot)
{
    struct page *page = fill->pages[slot];
    if (!fill->is_done || !page || waits_in_fill(page->fate))
        return;
    if (page->fate == PAGE_WANTED)
        residency_insert(fill->file, page, fill->is_racy, fill->page_count > 1);
    if (page->fate == PAGE_WANTED && fill->is_favoured)
        residency_promote(fill->file, page->index);
    page_put(page);
    fill->pages[slot] = NULL;
    fill->held_pages--;
}

void fill_release_held(struct fill *fill)
{
    assert_held(&fill->file->lock);
    for (unsigned slot = 0; slot < fill->page_count; slot++) {
        if (fill->pages[slot] && fill->pages[slot]->fate == PAGE_HELD) {
            set_fate(fill, fill->pages[slot], PAGE_WANTED);
            settle_page(fill, slot);
        }
    }
}

void fill_tidy(struct fill *fill)
{
    assert_held(&fill->file->lock);
    if (fill->speculative_pages == 0)
        fill_release_held(fill);
    if (!fill->is_done || fill->held_pages > 0)
        return;
    struct readahead_pool *pool = &fill->file->store->readahead;
    lock_take(&pool->lock);
    list_remove(&fill->staged_link);
    lock_release(&pool->lock);
    list_remove(&fill->link);
    free(fill);
}

static void supersede_pages(struct fill *fill, uint64_t first_page, uint64_t end_page)
{
    assert_held(&fill->file->lock);
    uint64_t end = min_u64(end_page, fill->first_page + fill->page_count);
    for (uint64_t index = max_u64(first_page, fill->first_page); index < end; index++) {
        unsigned slot = index - fill->first_page;
        if (fill->pages[slot])
            set_fate(fill, fill->pages[slot], PAGE_SUPERSEDED);
        settle_page(fill, slot);
    }
}

void fill_supersede(struct fill *fill, uint64_t first_page, uint64_t end_page)
{
    if (first_page <= fill->first_page && end_page >= fill->first_page + fill->page_count &&
        fill_withdraw(fill))
        return;
    supersede_pages(fill, first_page, end_page);
    fill_tidy(fill);
}

void fills_supersede(struct file *file, uint64_t first_page, uint64_t end_page)
{
    list_for_each (link, &file->fills)
        fill_supersede(fill_at(link), first_page, end_page);
}

void fills_supersede_racy(struct file *file)
{
    list_for_each (link, &file->fills)
        if (fill_at(link)->is_racy)
            fill_supersede(fill_at(link), 0, LAST_PAGE);
}

bool fill_offers(const struct fill *fill, uint64_t index)
{
    assert_held(&fill->file->lock);
    uint64_t slot = index - fill->first_page; /* wraps if it is before the fill */
    return slot < fill->page_count && fill->pages[slot] &&
           fill->pages[slot]->fate != PAGE_SUPERSEDED;
}

struct fill *fill_find(struct file *file, uint64_t index)
{
    list_for_each (link, &file->fills)
        if (fill_offers(fill_at(link), index))
            return fill_at(link);
    return NULL;
}

struct fill *fill_find_staged(struct file *file, uint64_t index)
{
    struct fill *fill = file_is_small(file) ? fill_find(file, index) : NULL;
    return fill && fill->is_done ? fill : NULL;
}

struct page *fill_find_held(struct file *file, uint64_t index)
{
    const struct fill *fill = fill_find(file, index);
    struct page *page = fill && fill->is_done ? fill->pages[index - fill->first_page] : NULL;
    return page && page->fate == PAGE_HELD ? page : NULL;
}

bool page_is_absent(struct file *file, uint64_t index)
{
    return !residency_holds_all(file, index, 1) && !fill_find(file, index);
}

unsigned pages_absent(struct file *file, uint64_t first_page, uint64_t end_page)
{
    uint64_t index = first_page;

    end_page = min_u64(end_page, first_page + pages_for(file->store, MAX_REQUEST_BYTES));
    while (index < end_page && page_is_absent(file, index))
        index++;
    return index - first_page;
}

int fill_await(struct fill *fill, struct read *read, bool is_own)
{
    assert_held(&fill->file->lock);
    if (fill->is_done)
        return 0;
    struct fill_waiter *waiter = malloc(sizeof(*waiter));
    if (!waiter)
        return -ENOMEM;
    *waiter = (struct fill_waiter){.next = fill->waiters, .read = read, .is_own = is_own};
    fill->waiters = waiter;
    read->awaited_fills++;
    if (read->reader && !fill->paced.is_awaited) /* a prefetch has none */
        pacer_hurry(&fill->paced);
    return 0;
}

struct page *fill_take(struct fill *fill, uint64_t index)
{
    assert_held(&fill->file->lock);
    unsigned slot = index - fill->first_page;
    struct page *page = page_get(fill->pages[slot]);
    if (page->fate == PAGE_SPECULATIVE)
        set_fate(fill, page, PAGE_HELD);
    settle_page(fill, slot);
    return page;
}

/*
 * An early end means that the file shrank, and an error in another's fill may lie outside what this
 * read needs. Both earn one more try, whose outcome stands.
 */
static void report_shortfall(const struct fill *fill, const struct fill_waiter *waiter)
{
    struct read *read = waiter->read;
    uint64_t reached = fill->transfer.offset + fill->transfer.read_bytes;

    if (fill->transfer.error && (waiter->is_own || read->is_retry))
        read->error = fill->transfer.error;
    else if (!read->is_retry || fill->is_abandoned)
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
    lock_take(&pool->lock);
    list_move_to_end(fill->is_prefetched ? &pool->prefetched_fills : &pool->staged_fills,
                     &fill->staged_link);
    lock_release(&pool->lock);
}

void fill_mark_prefetched(struct fill *fill, bool is_first)
{
    assert_held(&fill->file->lock);
    fill->is_prefetched = true;
    fill->stands_for_file = is_first;
    count(fill->file->store->counters, COUNT_PREFETCHED_FILES, is_first);
    if (fill->is_done)
        stage(fill);
}

static void begin_loading(struct fill *fill)
{
    struct store *store = fill->file->store;
    struct readahead_pool *pool = &store->readahead;

    if (fill->speculative_pages == 0 || pool->used_pages > readahead_limit_pages(store))
        return;
    fill->is_loading = true;
    lock_take(&pool->lock);
    fill->loading_tick = load_add(&pool->loading, fill->page_count);
    lock_release(&pool->lock);
}

/* Lets go of what only a fill in flight needs. */
static void end_loading(struct fill *fill)
{
    struct readahead_pool *pool = &fill->file->store->readahead;

    descriptor_put(fill->transfer.source);
    fill->transfer.source = NULL;
    if (!fill->is_loading)
        return;
    fill->is_loading = false;
    lock_take(&pool->lock);
    load_remove(&pool->loading, fill->page_count, fill->loading_tick);
    pool->stalled_pages = load_stalled(&pool->loading);
    lock_release(&pool->lock);
}

/* Pass the result to wake_waiters, without the file's lock. */
static struct fill_waiter *take_waiters(struct fill *fill, bool is_whole)
{
    struct fill_waiter *waiters = fill->waiters;

    fill->waiters = NULL;
    for (struct fill_waiter *waiter = waiters; waiter; waiter = waiter->next) {
        if (!is_whole)
            report_shortfall(fill, waiter);
        waiter->was_last = --waiter->read->awaited_fills == 0;
    }
    return waiters;
}

static void wake_waiters(struct fill_waiter *waiters)
{
    for (struct fill_waiter *waiter = waiters, *next; waiter; waiter = next) {
        next = waiter->next;
        if (waiter->was_last)
            waiter->read->done(waiter->read);
        free(waiter);
    }
}

/* Its readers try again, with new pages. The fill itself stays until the tier answers. */
static void abandon(struct fill *fill)
{
    lock_take(&fill->file->lock);
    fill->is_abandoned = true;
    supersede_pages(fill, 0, LAST_PAGE);
    end_loading(fill);
    struct fill_waiter *waiters = take_waiters(fill, false);
    lock_release(&fill->file->lock);
    wake_waiters(waiters);
}

static void mark_done(struct fill *fill)
{
    fill->is_done = true;
    fill->file->store->readahead.unused_pages += fill->speculative_pages;
}

/* May free it. */
static void settle(struct fill *fill)
{
    mark_done(fill);
    for (unsigned slot = 0; slot < fill->page_count; slot++)
        settle_page(fill, slot);
    if (fill->held_pages > 0)
        stage(fill);
    fill_tidy(fill);
}

bool fill_withdraw(struct fill *fill)
{
    assert_held(&fill->file->lock);
    if (fill->is_done || fill->waiters || !pacer_withdraw(&fill->paced))
        return false;
    fill->is_withdrawn = true;
    supersede_pages(fill, 0, LAST_PAGE);
    end_loading(fill);
    fill->file->references--; /* the caller has another */
    settle(fill);
    return true;
}

static void finish(struct transfer *transfer)
{
    struct fill *fill = container_of(transfer, struct fill, transfer);
    struct file *file = fill->file;
    bool is_whole = !transfer->error && transfer->part_count == 0 && !fill->is_abandoned;

    lock_take(&file->lock);
    if (is_whole)
        tiering_publish(fill);
    else
        supersede_pages(fill, 0, LAST_PAGE);
    end_loading(fill);
    struct fill_waiter *waiters = take_waiters(fill, is_whole);
    settle(fill);
    lock_release(&file->lock);
    wake_waiters(waiters);
    file_put(file);
}

static void finish_throttled(struct tier_throttle *throttle)
{
    finish(&container_of(throttle, struct fill, throttle)->transfer);
}

static void on_backing_read(struct transfer *transfer)
{
    struct fill *fill = container_of(transfer, struct fill, transfer);
    struct tiers *tiers = fill->file->store->tiers;

    pacer_finish(&fill->paced);
    fill->throttle =
        (struct tier_throttle){.bytes = transfer->read_bytes, .done = finish_throttled};
    if (!tiers || !tiers_throttle(tiers, &fill->throttle))
        finish(transfer);
}

/* A cache much smaller than the kernel's evicts sooner than that, and its duplicates are few. */
static bool are_duplicates_costly(const struct store *store)
{
    return store->is_kernel_short &&
           store->budget.capacity_pages >= store->kernel_room_pages / CHEAP_DUPLICATE_SHARE;
}

/*
 * In a full cache a new page may yet be rejected or evicted, and then the backing's kernel copy
 * saves the next read. That is worth a duplicate unless it takes room from other pages. A racy or
 * expiring page must come from the server again, not from that copy. The rest is copy_filter.h's
 * choice.
 */
static bool should_drop_backing_copy(const struct fill *fill)
{
    const struct file *file = fill->file;
    struct store *store = file->store;
    struct copy_read read = {file->set->history_key, pages_for(store, file->size), fill->first_page,
                             fill->page_count};

    if (file->settings.is_uncached)
        return false;
    return fill->is_racy || lifetime_shortest_ns(file) < FOREVER_NS || file->pin.slot_count > 0 ||
           budget_keeps_all_arrivals(store) ||
           (are_duplicates_costly(store) && residency_would_admit(file, fill->first_page)) ||
           !copy_filter_keeps(store->copy_filter, read);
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
    pacer_submit(&fill->paced, (fill->missing_end - fill->missing_first) * page_bytes);
    return true;
}

static void go_on_after_tiers(struct fill *fill)
{
    if (fill->is_abandoned || !read_missing(fill))
        finish(&fill->transfer);
}

/* For a fill that a tier's buffer answered on the spot, so that nobody waits for it yet. */
static void finish_at_once(struct fill *fill)
{
    mark_done(fill);
    if (fill->speculative_pages > 0)
        stage(fill);
    end_loading(fill);
    fill->file->references--;
}

static int add_pages(struct fill *fill, unsigned wanted_count)
{
    struct store *store = fill->file->store;

    unsigned made = pages_create(&store->arena, fill->file->set, fill->first_page, fill->started_ns,
                                 fill->pages, fill->page_count);
    if (made < fill->page_count) {
        while (made > 0)
            page_put(fill->pages[--made]);
        return -ENOMEM;
    }
    zero_past_end(fill);
    if (wanted_count == made)
        return 0;
    for (unsigned slot = 0; slot < made; slot++)
        fill->pages[slot]->fate = slot < wanted_count ? PAGE_HELD : PAGE_SPECULATIVE;
    fill->speculative_pages = made - wanted_count;
    store->readahead.used_pages += made;
    return 0;
}

struct fill *fill_start(struct file *file, struct descriptor *source, uint64_t first_page,
                        unsigned page_count, unsigned wanted_count)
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
        .transfer = {.done = on_backing_read},
        .paced = {file_pacer(file), &fill->transfer, .is_awaited = wanted_count > 0},
    };
    fill->transfer.parts = (struct iovec *)&fill->pages[page_count];
    if (add_pages(fill, wanted_count) < 0) {
        free(fill);
        return NULL;
    }
    begin_loading(fill);
    fill->is_racy = file_note_load(file, now_ns);
    fill->transfer.drops_copy = should_drop_backing_copy(fill);
    list_init(&fill->staged_link);
    list_append(&file->fills, &fill->link);
    list_for_each (link, &file->changes) {
        const struct file_change *change = container_of(link, struct file_change, link);
        if (!change->is_pause)
            supersede_pages(fill, change->first_page, change->end_page);
    }
    file_get(file);
    fill->transfer.source = descriptor_get(source);
    if (!tiering_fetch(fill, go_on_after_tiers, abandon) && !read_missing(fill))
        finish_at_once(fill);
    return fill;
}
