/* One file's loan: when it is earned, and how the policy hears of what the kernel served. */
#include <string.h>

#include "pages/budget.h"
#include "pages/residency.h"

enum {
    MISSING_SHARE = 8, /* random reads may have left one page in this many untouched */
    PAGES_PER_SECTION = 256
};

bool file_borrow(struct file *file)
{
    lock_take(&file->lock);
    uint64_t pages = pages_for(file->store, file->size);
    uint64_t missing_pages = pages - min_u64(pages, file->set->resident_pages);
    bool is_earned =
        pages > 0 && missing_pages <= pages / MISSING_SHARE &&
        (file->use.lent_pages > 0 || file->use.read_bytes >= PASSES_BEFORE_LOAN * file->size);
    if (is_earned && pages > file->use.lent_pages &&
        budget_lend(file->store, pages - file->use.lent_pages, missing_pages))
        file->use.lent_pages = pages;
    bool is_covered = is_earned && file->use.lent_pages >= pages;
    lock_release(&file->lock);
    return is_covered;
}

void file_repay(struct file *file)
{
    lock_take(&file->lock);
    file->store->budget.lent_pages -= file->use.lent_pages;
    file->use.lent_pages = 0;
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

void file_credit_pass(struct file *file)
{
    lock_take(&file->lock);
    /* A sparse file may have grown far past what was lent. */
    uint64_t end_page = min_u64(pages_for(file->store, file->size), 2 * file->set->resident_pages);
    lock_release(&file->lock);
    for (uint64_t index = 0; index < end_page; index += PAGES_PER_SECTION)
        credit_pages(file, index, min_u64(end_page - index, PAGES_PER_SECTION));
}

void file_count_kernel_hits(struct file *file, uint64_t page_count)
{
    struct store *store = file->store;
    uint64_t lent_pages = store->budget.lent_pages;

    count(store->counters, COUNT_KERNEL_HITS, page_count);
    heat_note(&store->heat, file->id, page_count << store->page_shift, 0);
    advisor_note_kernel_hits(store->advisor, page_count, lent_pages << store->page_shift);
}

enum kernel_page file_sample_page(struct file *file, uint64_t index, const char *start, size_t size)
{
    lock_take(&file->lock);
    struct page *page = residency_get(file, index);
    /* A page that differs is dirty or being read, and a drop would wait for the backing. */
    bool is_spare = page && size > 0 && memcmp(start, page_data(page), size) == 0;
    if (is_spare)
        page->is_sampled = true;
    lock_release(&file->lock);
    page_put(page);
    return is_spare ? KERNEL_PAGE_SPARE : page ? KERNEL_PAGE_ABSENT : KERNEL_PAGE_NEEDED;
}
