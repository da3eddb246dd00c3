#include "pages/budget.h"

#include "pages/file.h"

enum {
    TURNOVERS_PER_CAPACITY = 4
};

void budget_init(struct budget *budget, uint64_t capacity_pages)
{
    budget->capacity_pages = budget->cache_pages = capacity_pages;
    pthread_mutex_init(&budget->resize_lock, NULL);
}

static bool has_room(const struct store *store, uint64_t pages)
{
    const struct budget *budget = &store->budget;
    return budget->resident_pages + store->transit.used_pages + store->warming.used_pages +
               budget->lent_pages + pages <=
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
    return capacity_pages - min_u64(capacity_pages, budget->lent_pages + budget->pinned_pages);
}

/* Called with resize_lock, which it lets go of. */
static void resize_cache(struct store *store)
{
    struct budget *budget = &store->budget;
    budget->cache_pages = cache_share(budget);
    crema_resize(store->cache, budget->cache_pages);
    pthread_mutex_unlock(&budget->resize_lock);
}

void budget_widen_cache(struct store *store)
{
    struct budget *budget = &store->budget;
    if (cache_share(budget) > budget->cache_pages &&
        pthread_mutex_trylock(&budget->resize_lock) == 0)
        resize_cache(store);
}

void budget_make_room(struct store *store, uint64_t further_pages)
{
    struct budget *budget = &store->budget;
    const struct lender *lender = &store->config.lender;
    bool is_short;

    while ((is_short = !has_room(store, further_pages)) && budget->lent_pages > 0 &&
           lender->take_back(lender->context))
        continue;
    budget_widen_cache(store);
    if (is_short && cache_share(budget) < budget->cache_pages &&
        pthread_mutex_trylock(&budget->resize_lock) == 0)
        resize_cache(store);
    if (is_short && budget->rival_pages >= budget->capacity_pages / TURNOVERS_PER_CAPACITY) {
        budget->rival_pages = 0;
        lender->on_turnover(lender->context);
    }
}

static uint64_t committed_pages(const struct budget *budget)
{
    return budget->reserved_pages + budget->lent_pages;
}

bool budget_reserve(struct budget *budget, uint64_t pages)
{
    if (pages > budget->capacity_pages)
        return false;
    budget->reserved_pages += pages;
    bool fits = committed_pages(budget) <= budget->capacity_pages;
    if (!fits)
        budget->reserved_pages -= pages;
    return fits;
}

bool budget_lend(struct store *store, uint64_t pages, uint64_t further_pages)
{
    struct budget *budget = &store->budget;
    bool fits = has_room(store, pages + further_pages) &&
                committed_pages(budget) + pages <= budget->capacity_pages;
    if (fits)
        budget->lent_pages += pages;
    return fits;
}

bool budget_resize(struct store *store, uint64_t capacity_pages)
{
    struct budget *budget = &store->budget;
    store_recall_loans(store, capacity_pages << store->page_shift);
    capacity_pages = max_u64(capacity_pages, committed_pages(budget));
    if (capacity_pages == budget->capacity_pages)
        return false;
    /* Taken first, or a request thread might be the one to do the evicting. */
    pthread_mutex_lock(&budget->resize_lock);
    budget->capacity_pages = capacity_pages;
    resize_cache(store);
    return true;
}

uint64_t store_used_bytes(const struct store *store)
{
    return (store->budget.resident_pages + store->budget.lent_pages) << store->page_shift;
}

uint64_t store_committed_bytes(const struct store *store)
{
    return committed_pages(&store->budget) << store->page_shift;
}

void store_recall_loans(struct store *store, uint64_t used_bytes)
{
    const struct lender *lender = &store->config.lender;
    while (max_u64(store_used_bytes(store), store_committed_bytes(store)) > used_bytes &&
           lender->take_back(lender->context))
        continue;
}
