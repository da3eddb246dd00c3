#include "pages/budget.h"

#include "pages/residency.h"

enum {
    PASSES_BEFORE_LOAN = 2,
    MISSING_SHARE = 8, /* random reads may have left one page in this many untouched */
    TURNOVERS_PER_CAPACITY = 4,
    PAGES_PER_SECTION = 256
};

void budget_init(struct budget *budget, uint64_t capacity_pages)
{
    budget->capacity_pages = budget->cache_pages = capacity_pages;
    pthread_mutex_init(&budget->resize_lock, NULL);
}

static bool has_room(const struct store *store, uint64_t pages)
{
    const struct budget *budget = &store->budget;
    return budget->resident_pages + store->transit.used_pages + budget->lent_pages + pages <=
           budget->capacity_pages;
}

void budget_note_use(struct file *file, unsigned page_count)
{
    struct budget *budget = &file->store->budget;
    if (budget->lent_pages > 0 && file->lent_pages == 0)
        budget->rival_pages += page_count;
}

uint64_t budget_unused_pages(const struct budget *budget)
{
    uint64_t capacity_pages = budget->capacity_pages;
    return capacity_pages - min_u64(capacity_pages, budget->resident_pages + budget->lent_pages);
}

static uint64_t cache_share(const struct budget *budget)
{
    uint64_t capacity_pages = budget->capacity_pages;
    return capacity_pages - min_u64(capacity_pages, budget->lent_pages);
}

static void resize_cache(struct store *store)
{
    struct budget *budget = &store->budget;
    if (pthread_mutex_trylock(&budget->resize_lock) != 0)
        return;
    for (uint64_t share; (share = cache_share(budget)) != budget->cache_pages;) {
        crema_resize(store->cache, share);
        budget->cache_pages = share;
    }
    pthread_mutex_unlock(&budget->resize_lock);
}

void budget_make_room(struct store *store, uint64_t further_pages)
{
    struct budget *budget = &store->budget;
    const struct lender *lender = &store->config.lender;
    bool is_short;

    while ((is_short = budget->lent_pages > 0 && !has_room(store, further_pages)) &&
           lender->take_back(lender->context))
        continue;
    if (is_short || budget->cache_pages < cache_share(budget))
        resize_cache(store);
    if (is_short && budget->rival_pages >= budget->capacity_pages / TURNOVERS_PER_CAPACITY) {
        budget->rival_pages = 0;
        lender->on_turnover(lender->context);
    }
}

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
        has_room(store, pages - file->lent_pages + missing)) {
        store->budget.lent_pages += pages - file->lent_pages;
        file->lent_pages = pages;
    }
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

void file_credit_passes(struct file *file, uint64_t bytes, unsigned passes)
{
    struct crema_cache *cache = file->store->cache;
    uint64_t end_page = pages_for(file->store, bytes);

    for (unsigned pass = 0; pass < passes && file->resident_pages > 0; pass++) {
        for (uint64_t index = 0; index < end_page && crema_enter(cache) == 0; crema_leave(cache))
            for (uint64_t end = min_u64(end_page, index + PAGES_PER_SECTION); index < end; index++)
                residency_find(file, index, CREMA_FIND_UNSAMPLED);
    }
}
