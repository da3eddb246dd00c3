#include "pages/move.h"

#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "pages/budget.h"
#include "pages/residency.h"
#include "pages/version.h"

#define LOSS_WINDOW_NS (60 * SECOND_NS)
#define FIRST_PAUSE_NS (600 * SECOND_NS)

enum {
    /* Some machines reclaim a few pages now and then, even with memory to spare. */
    TOLERATED_LOSS_SHARE = 16, /* of a file, and in a minute of the capacity */
    TOLERATED_FILE_LOSS_PAGES = 4096,
    MOST_PAUSE_DOUBLINGS = 7
};

static bool is_backing_off(const struct store *store)
{
    uint64_t until_ns = store->backoff.paused_until_ns;
    return store->is_kernel_short || (until_ns && clock_now_ns() < until_ns);
}

/* A kernel that is short of memory, or a program that drops its caches, will do it again. */
static void back_off_if_needed(struct store *store, uint64_t lost_pages)
{
    struct move_backoff *backoff = &store->backoff;
    uint64_t now_ns = clock_now_ns();

    if (now_ns > backoff->counted_since_ns + LOSS_WINDOW_NS) {
        backoff->counted_since_ns = now_ns;
        backoff->lost_pages = 0;
    }
    backoff->lost_pages += lost_pages;
    if (backoff->lost_pages <= store->budget.capacity_pages / TOLERATED_LOSS_SHARE ||
        is_backing_off(store))
        return;
    backoff->paused_until_ns =
        now_ns + (FIRST_PAUSE_NS << min_u64(backoff->pause_count++, MOST_PAUSE_DOUBLINGS));
    store->config.lender.on_losses(store->config.lender.context);
}

/* Dropping racy pages empties the kernel's whole copy, and pinned ones must not be reclaimed. */
static bool is_movable(const struct file *file)
{
    assert_held(&file->lock);
    return !file->racy_since_ns && !file->slot_count && !file->changed_since_version &&
           !is_backing_off(file->store);
}

/* The kernel reads in its own page size, and the disk tier needs the bytes of what is evicted. */
static bool can_move(const struct store *store)
{
    return store->config.page_bytes == (uint64_t)getpagesize() &&
           !tiers_have(store->tiers, TIER_DISK);
}

static void set_move(struct file *file, struct move *move)
{
    assert_held(&file->lock);
    lock_take(&file->store->residency_lock);
    file->move = move;
    lock_release(&file->store->residency_lock);
}

static bool move_attach(struct file *file, void *borrower)
{
    struct move *move = file->move ? NULL : calloc(1, sizeof(*move));
    if (move) {
        move->borrower = borrower;
        list_init(&move->placeholders);
        list_init(&move->strays);
        list_init(&move->straying_link);
        set_move(file, move);
    }
    return file->move;
}

bool move_begin(struct file *file, void *borrower)
{
    if (!can_move(file->store) || is_backing_off(file->store) || file->slot_count)
        return false;
    /* They would be read again at the next refresh, which a long ttl puts far off. */
    if (file->racy_since_ns && !file->move && !file->changed_since_version &&
        clock_now_ns() >= file->settled_ns)
        file_drop_racy(file);
    return is_movable(file) && move_attach(file, borrower);
}

bool file_restore_moving(struct file *file, void *borrower)
{
    lock_take(&file->lock);
    bool is_moving = move_attach(file, borrower);
    lock_release(&file->lock);
    return is_moving;
}

void file_end_moving(struct file *file)
{
    struct store *store = file->store;

    lock_take(&file->lock);
    struct move *move = file->move;
    assert(file->moved_pages == 0);
    if (move) {
        set_move(file, NULL);
        lock_take(&store->residency_lock);
        list_remove(&move->straying_link);
        lock_release(&store->residency_lock);
        for (struct list *link; (link = list_pop(&move->strays)); store->budget.stray_pages--)
            page_put(container_of(link, struct page, link));
    }
    lock_release(&file->lock);
    free(move);
}

bool file_is_moving(const struct file *file)
{
    return file->move;
}

bool file_has_moved_pages(const struct file *file)
{
    return file->moved_pages > 0;
}

void read_hand_over(const struct read *read, bool may_move)
{
    struct file *file = read->file;
    struct page *placeholders[MAX_REQUEST_PAGES];

    if (!read->is_for_kernel_cache || !file->move)
        return;
    for (unsigned i = 0; i < read->page_count; i++)
        placeholders[i] = placeholder_create(read->pages[i]);
    lock_take(&file->lock);
    /* A page that was dropped from the kernel since the look-up may be one of these. */
    may_move = may_move && file->move && !file->move->is_paused && is_movable(file) &&
               read->drop_count == file->drop_count;
    for (unsigned i = 0; i < read->page_count; i++) {
        if (placeholders[i] &&
            !(may_move && residency_exchange(file, read->pages[i], placeholders[i])))
            residency_add_stray(file, placeholders[i]);
        page_put(placeholders[i]);
    }
    lock_release(&file->lock);
    budget_make_room(file->store, 0);
    arena_shrink(&file->store->arena, budget_arena_frames(file->store));
}

static struct page *get_placeholder(const struct file *file, uint64_t index)
{
    struct page *page = file->moved_pages > 0 ? residency_get(file, index) : NULL;
    if (page_is_placeholder(page))
        return page;
    page_put(page);
    return NULL;
}

static bool is_moved(const struct file *file, uint64_t index)
{
    struct page *placeholder = get_placeholder(file, index);
    page_put(placeholder);
    return placeholder != NULL;
}

bool file_has_moved_range(struct file *file, uint64_t offset, size_t size)
{
    uint64_t index = offset >> file->store->page_shift;
    uint64_t end_page = pages_for(file->store, offset + size);

    if (file->moved_pages == 0)
        return false;
    lock_take(&file->lock);
    while (index < end_page && !is_moved(file, index))
        index++;
    lock_release(&file->lock);
    return index < end_page;
}

static bool find_listed(struct file *file, bool is_last, uint64_t *index)
{
    lock_take(&file->store->residency_lock);
    const struct list *list = file->move ? &file->move->placeholders : NULL;
    bool is_found = list && !list_is_empty(list);
    if (is_found)
        *index = container_of(is_last ? list->prev : list->next, struct page, link)->index;
    lock_release(&file->store->residency_lock);
    return is_found;
}

bool file_last_moved(struct file *file, uint64_t *offset)
{
    uint64_t index = 0;
    bool is_found = file->moved_pages > 0 && find_listed(file, true, &index);
    *offset = index << file->store->page_shift;
    return is_found;
}

/* Returns false if the placeholder had left already. */
static bool drop_lost(struct file *file, const struct page *placeholder)
{
    struct page *present = get_placeholder(file, placeholder->index);
    bool is_present = present == placeholder;

    if (is_present) {
        count(file->store->counters, COUNT_KERNEL_LOST_PAGES, 1);
        count(file->store->counters, COUNT_PAGES_RELOADED, 1);
        residency_drop_range(file, placeholder->index, placeholder->index + 1);
    }
    page_put(present);
    return is_present;
}

bool file_note_loss(struct file *file, uint64_t offset, size_t size)
{
    struct store *store = file->store;
    uint64_t end_page = pages_for(store, offset + size), lost_count = 0;

    if (file->moved_pages == 0)
        return false;
    lock_take(&file->lock);
    for (uint64_t index = offset >> store->page_shift; index < end_page; index++) {
        struct page *placeholder = get_placeholder(file, index);
        lost_count += placeholder && drop_lost(file, placeholder);
        page_put(placeholder);
    }
    uint64_t tolerated_pages =
        min_u64(pages_for(store, file->size) / TOLERATED_LOSS_SHARE, TOLERATED_FILE_LOSS_PAGES);
    bool is_much = lost_count > 0 && (file->move->missed_pages += lost_count) > tolerated_pages;
    lock_release(&file->lock);
    if (lost_count > 0)
        back_off_if_needed(store, lost_count);
    return is_much;
}

unsigned move_retrieve(struct file *file, struct page *const *placeholders, struct page **pages,
                       unsigned count)
{
    struct store *store = file->store;
    const struct lender *lender = &store->config.lender;
    uint64_t page_bytes = store->config.page_bytes, first_page = placeholders[0]->index;
    struct iovec parts[MAX_RETRIEVED_PAGES];
    int part_count = 0;

    unsigned made = pages_create(&store->arena, file->set, first_page, 0, pages, count);
    for (unsigned i = 0; i < made; i++)
        part_count = page_add_part(pages[i], 0, page_bytes, parts, part_count);
    size_t bytes = made == 0 ? 0
                             : lender->retrieve(lender->context, file->id, first_page * page_bytes,
                                                parts, part_count);
    unsigned came = pages_for(store, bytes);
    if (bytes % page_bytes) /* the kernel stops at the end of the file */
        memset(page_data(pages[came - 1]) + bytes % page_bytes, 0, page_bytes - bytes % page_bytes);
    for (unsigned i = 0; i < count; i++) {
        if (i < came && placeholder_matches(placeholders[i], pages[i]))
            continue;
        page_put(i < made ? pages[i] : NULL);
        pages[i] = NULL;
    }
    /* Asking again for each page of a copy that is gone would take long. */
    return came ? came : count;
}

/*
 * Recalls moved pages in a row from `first_page` on. Returns the page at which to go on. Those that
 * the kernel does not give are lost if `is_final`, and otherwise stay moved.
 */
static uint64_t recall_run(struct file *file, uint64_t first_page, uint64_t end_page, bool is_final)
{
    struct page *placeholders[MAX_RETRIEVED_PAGES], *pages[MAX_RETRIEVED_PAGES];
    unsigned count = 0, lost_count = 0;

    lock_take(&file->lock);
    while (count < min_u64(MAX_RETRIEVED_PAGES, end_page - first_page) &&
           (placeholders[count] = get_placeholder(file, first_page + count)))
        count++;
    lock_release(&file->lock);
    if (count == 0)
        return first_page + 1;

    unsigned answered = move_retrieve(file, placeholders, pages, count);
    lock_take(&file->lock);
    for (unsigned i = 0; i < count; i++) {
        if (i < answered && !pages[i])
            lost_count += is_final && drop_lost(file, placeholders[i]);
        else if (i < answered && residency_exchange(file, placeholders[i], pages[i]))
            residency_add_stray(file, placeholders[i]);
        page_put(placeholders[i]);
        page_put(pages[i]);
    }
    /* Unless a program came for them, the kernel was right to drop them. */
    bool is_costly = lost_count > 0 && file->move->missed_pages > 0;
    lock_release(&file->lock);
    if (is_costly)
        back_off_if_needed(file->store, lost_count);
    return first_page + answered;
}

void file_recall_range(struct file *file, uint64_t offset, size_t size)
{
    uint64_t end_page = pages_for(file->store, offset + size);
    for (uint64_t index = offset >> file->store->page_shift;
         index < end_page && file->moved_pages > 0;)
        index = recall_run(file, index, end_page, true);
    budget_make_room(file->store, 0);
}

static void set_paused(struct file *file, bool is_paused)
{
    lock_take(&file->lock);
    file->move->is_paused = is_paused;
    if (!is_paused)
        file->move->missed_pages = 0;
    file->drop_count++;
    lock_release(&file->lock);
}

bool file_recall_some(struct file *file)
{
    uint64_t index;

    set_paused(file, true);
    if (!find_listed(file, false, &index))
        return file->moved_pages > 0; /* a drop has taken them off the list, and will soon end */
    recall_run(file, index, LAST_PAGE, true);
    return true;
}

void file_resume_moving(struct file *file)
{
    set_paused(file, false);
}

enum kernel_page file_prepare_drop(struct file *file, uint64_t index)
{
    const struct lender *lender = &file->store->config.lender;
    uint64_t offset = index << file->store->page_shift;
    char start[MIN_PAGE_BYTES];

    lock_take(&file->lock);
    file->drop_count++;
    bool was_moved = is_moved(file, index);
    lock_release(&file->lock);
    /* A page that a fault has only just read may not come back yet, though the kernel has it. */
    if (was_moved)
        recall_run(file, index, index + 1, false);
    lock_take(&file->lock);
    struct page *page = residency_get(file, index);
    lock_release(&file->lock);

    enum kernel_page state = KERNEL_PAGE_SPARE;
    if (!page || page_is_placeholder(page)) {
        state = KERNEL_PAGE_NEEDED;
    } else if (!was_moved) {
        /* A page that differs is dirty or being read, and a drop would wait for the backing. */
        size_t bytes = lender->retrieve(lender->context, file->id, offset,
                                        &(struct iovec){start, sizeof(start)}, 1);
        if (bytes == 0 || memcmp(start, page_data(page), bytes) != 0)
            state = KERNEL_PAGE_ABSENT;
    }
    lock_take(&file->lock);
    if (state == KERNEL_PAGE_SPARE)
        page->is_sampled = true;
    lock_release(&file->lock);
    page_put(page);
    return state;
}

bool file_confirm_drop(struct file *file, uint64_t index)
{
    lock_take(&file->lock);
    file->drop_count++;
    bool is_spare = !is_moved(file, index);
    lock_release(&file->lock);
    return is_spare;
}

void *store_next_straying(struct store *store)
{
    lock_take(&store->residency_lock);
    struct list *link = list_pop(&store->straying_moves);
    lock_release(&store->residency_lock);
    return link ? container_of(link, struct move, straying_link)->borrower : NULL;
}

/* Gives the oldest stray, unless it fails to go on with the run that has been taken so far. */
static struct page *pop_stray(struct file *file, uint64_t first_page, unsigned count)
{
    struct list *strays = &file->move->strays;

    lock_take(&file->store->residency_lock);
    struct page *stray = container_of(strays->next, struct page, link);
    if (list_is_empty(strays) || (count > 0 && stray->index != first_page + count)) {
        stray = NULL;
    } else {
        list_remove(&stray->link);
        file->store->budget.stray_pages--;
    }
    lock_release(&file->store->residency_lock);
    return stray;
}

bool file_next_strays(struct file *file, uint64_t *start, uint64_t *end)
{
    uint64_t first_page = 0;
    unsigned count = 0;

    lock_take(&file->lock);
    for (struct page *stray;
         count < MAX_RETRIEVED_PAGES && (stray = pop_stray(file, first_page, count));) {
        uint64_t index = stray->index;
        page_put(stray);
        if (!is_moved(file, index)) /* since it strayed */
            first_page = index - count++;
    }
    file->drop_count += count > 0;
    lock_release(&file->lock);
    *start = first_page << file->store->page_shift;
    *end = (first_page + count) << file->store->page_shift;
    return count > 0;
}
