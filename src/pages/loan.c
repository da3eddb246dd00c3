/* One file's loan: when it is earned, and how the policy hears of what the kernel served. */
#include "pages/budget.h"
#include "pages/move.h"

enum {
    MISSING_SHARE = 8, /* random reads may have left one page in this many untouched */
    PAGES_PER_SECTION = 256
};

static uint64_t missing_pages(const struct file *file)
{
    uint64_t pages = pages_for(file->store, file->size);
    return pages - min_u64(pages, file->set->resident_pages);
}

static bool has_earned_loan(const struct file *file)
{
    assert_held(&file->lock);
    return file->size > 0 && file->read_bytes >= PASSES_BEFORE_LOAN * file->size &&
           missing_pages(file) <= pages_for(file->store, file->size) / MISSING_SHARE;
}

bool file_borrow(struct file *file)
{
    struct store *store = file->store;

    lock_take(&file->lock);
    uint64_t pages = pages_for(store, file->size);
    if ((file->lent_pages > 0 || has_earned_loan(file)) && pages > file->lent_pages &&
        budget_lend(store, pages - file->lent_pages, missing_pages(file)))
        file->lent_pages = pages;
    bool is_covered = file->lent_pages > 0 && file->lent_pages >= pages;
    lock_release(&file->lock);
    return is_covered;
}

bool file_borrow_by_moving(struct file *file, void *borrower)
{
    lock_take(&file->lock);
    bool may_move = has_earned_loan(file) && move_begin(file, borrower);
    lock_release(&file->lock);
    return may_move;
}

uint64_t file_lent_bytes(struct file *file)
{
    lock_take(&file->lock);
    uint64_t bytes = file->lent_pages << file->store->page_shift;
    lock_release(&file->lock);
    return bytes;
}

void file_repay(struct file *file)
{
    lock_take(&file->lock);
    file->store->budget.lent_pages -= file->lent_pages;
    file->lent_pages = 0;
    lock_release(&file->lock);
}

/* Without the file's lock, which a pass over a large file would hold against its readers. */
static void credit_pages(struct file *file, uint64_t first_page, unsigned page_count)
{
    struct store *store = file->store;
    if (crema_enter(store->cache) < 0)
        return;
    for (uint64_t index = first_page; index < first_page + page_count; index++) {
        struct page_key key = page_key(file->set, file->id, index);
        crema_find(store->cache, &key, sizeof(key), CREMA_FIND_UNSAMPLED);
    }
    crema_leave(store->cache);
}

void file_credit_passes(struct file *file, unsigned passes)
{
    lock_take(&file->lock);
    /* A sparse file may have grown far past what was lent. */
    uint64_t end_page = min_u64(pages_for(file->store, file->size), 2 * file->set->resident_pages);
    lock_release(&file->lock);
    for (unsigned pass = 0; pass < passes; pass++)
        for (uint64_t index = 0; index < end_page; index += PAGES_PER_SECTION)
            credit_pages(file, index, min_u64(end_page - index, PAGES_PER_SECTION));
}

void file_count_kernel_hits(struct file *file, uint64_t page_count)
{
    struct store *store = file->store;
    uint64_t lent_pages = store->budget.lent_pages + store->budget.moved_pages;

    count(store->counters, COUNT_KERNEL_HITS, page_count);
    heat_note(&store->heat, file->id, page_count << store->page_shift, 0);
    advisor_note_kernel_hits(store->advisor, page_count, lent_pages << store->page_shift);
}
