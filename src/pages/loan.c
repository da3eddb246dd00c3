/* One file's loan: when it is earned, and how the policy hears of what its second copy served. */
#include "pages/file.h"

enum {
    PASSES_BEFORE_LOAN = 2,
    MISSING_SHARE = 8, /* random reads may have left one page in this many untouched */
    PAGES_PER_SECTION = 256
};

bool file_borrow(struct file *file)
{
    struct store *store = file->store;

    pthread_mutex_lock(&file->lock);
    uint64_t pages = pages_for(store, file->size);
    uint64_t missing = pages - min_u64(pages, file->resident_pages);
    bool has_earned =
        file->lent_pages > 0 ||
        (file->read_bytes >= PASSES_BEFORE_LOAN * file->size && missing <= pages / MISSING_SHARE);
    if (has_earned && pages > file->lent_pages &&
        budget_lend(store, pages - file->lent_pages, missing))
        file->lent_pages = pages;
    bool is_covered = file->lent_pages > 0 && file->lent_pages >= pages;
    pthread_mutex_unlock(&file->lock);
    return is_covered;
}

uint64_t file_lent_bytes(struct file *file)
{
    pthread_mutex_lock(&file->lock);
    uint64_t bytes = file->lent_pages << file->store->page_shift;
    pthread_mutex_unlock(&file->lock);
    return bytes;
}

void file_repay(struct file *file)
{
    pthread_mutex_lock(&file->lock);
    file->store->budget.lent_pages -= file->lent_pages;
    file->lent_pages = 0;
    pthread_mutex_unlock(&file->lock);
}

/* Not through residency_find, which needs the file's lock. */
static void credit_pages(struct file *file, uint64_t first_page, unsigned page_count)
{
    struct store *store = file->store;
    advisor_note(store->advisor, file->id, first_page, page_count);
    if (crema_enter(store->cache) < 0)
        return;
    for (struct page_key key = {file->id, first_page}; key.index < first_page + page_count;
         key.index++)
        crema_find(store->cache, &key, sizeof(key), CREMA_FIND_UNSAMPLED);
    crema_leave(store->cache);
}

void file_credit_passes(struct file *file, uint64_t bytes, unsigned passes)
{
    uint64_t end_page = pages_for(file->store, bytes);
    for (unsigned pass = 0; pass < passes && file->resident_pages > 0; pass++)
        for (uint64_t index = 0; index < end_page; index += PAGES_PER_SECTION)
            credit_pages(file, index, min_u64(end_page - index, PAGES_PER_SECTION));
}
