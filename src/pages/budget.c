#include "pages/budget.h"

/* Outside `size`, like the pages in transit. */
#define STRAY_BYTES (2 * MIB)

enum {
    TURNOVERS_PER_CAPACITY = 4,
    FULL_SHARE = 32,       /* of the capacity, left unused */
    LARGEST_META_SHARE = 4 /* of the capacity */
};

void budget_init(struct budget *budget, uint64_t capacity_pages)
{
    budget->capacity_pages = budget->cache_pages = capacity_pages;
}

static bool has_room(const struct store *store, uint64_t pages)
{
    const struct budget *budget = &store->budget;
    return budget->resident_pages + store->transit.used_pages + store->warming.used_pages +
               budget->lent_pages + budget->retained_pages + budget->meta_pages + pages <=
           budget->capacity_pages;
}

bool budget_keeps_all_arrivals(const struct store *store)
{
    const struct budget *budget = &store->budget;
    return budget->resident_pages + store->transit.used_pages + store->readahead.used_pages +
               budget->meta_pages <=
           budget->capacity_pages;
}

void budget_note_use(struct file *file, unsigned page_count)
{
    struct budget *budget = &file->store->budget;
    assert_held(&file->lock);
    if (budget->lent_pages + budget->moved_pages > 0 && file->lent_pages == 0 && !file->move)
        budget->rival_pages += page_count;
}

uint64_t budget_unused_pages(const struct budget *budget)
{
    uint64_t capacity_pages = budget->capacity_pages;
    return capacity_pages - min_u64(capacity_pages, budget->resident_pages + budget->lent_pages +
                                                        budget->meta_pages);
}

uint64_t readahead_limit_pages(const struct store *store)
{
    return store->readahead.own_pages + budget_unused_pages(&store->budget) / 2;
}

static uint64_t cache_share(const struct budget *budget)
{
    uint64_t capacity_pages = budget->capacity_pages;
    return capacity_pages -
           min_u64(capacity_pages, budget->lent_pages + budget->pinned_pages +
                                       budget->retained_pages + budget->meta_pages);
}

/* Releases resize_lock. */
static void resize_cache(struct store *store)
{
    struct budget *budget = &store->budget;
    budget->cache_pages = cache_share(budget);
    crema_resize(store->cache, budget->cache_pages);
    lock_release(&budget->resize_lock);
}

void budget_widen_cache(struct store *store)
{
    struct budget *budget = &store->budget;
    if (cache_share(budget) > budget->cache_pages && lock_try(&budget->resize_lock))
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
    if (is_short && cache_share(budget) < budget->cache_pages && lock_try(&budget->resize_lock))
        resize_cache(store);
    if (is_short && budget->rival_pages >= budget->capacity_pages / TURNOVERS_PER_CAPACITY) {
        budget->rival_pages = 0;
        lender->on_turnover(lender->context);
    }
    if (budget->stray_pages > pages_for(store, STRAY_BYTES))
        lender->on_strays(lender->context);
}

uint64_t budget_arena_frames(const struct store *store)
{
    const struct budget *budget = &store->budget;
    uint64_t frames =
        budget->capacity_pages + store->transit.limit_pages + store->readahead.own_pages;
    return frames - min_u64(frames, budget->meta_pages + budget->lent_pages + budget->moved_pages +
                                        budget->stray_pages);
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
    lock_take(&budget->resize_lock);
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

bool store_is_full(const struct store *store)
{
    return budget_unused_pages(&store->budget) <= store->budget.capacity_pages / FULL_SHARE;
}

uint64_t store_cached_files(const struct store *store)
{
    return store->budget.cached_files;
}

uint64_t store_lend_to_metadata(struct store *store, uint64_t bytes)
{
    uint64_t most_pages = store->budget.capacity_pages / LARGEST_META_SHARE;
    uint64_t pages = min_u64(pages_for(store, bytes), most_pages);
    store->budget.meta_pages = pages;
    return pages << store->page_shift;
}

void store_recall_loans(struct store *store, uint64_t used_bytes)
{
    const struct lender *lender = &store->config.lender;
    while (max_u64(store_used_bytes(store), store_committed_bytes(store)) > used_bytes &&
           lender->take_back(lender->context))
        continue;
}
