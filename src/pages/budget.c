#include "pages/budget.h"

enum {
    /* Of the capacity. Giving back frames splits huge pages, which so few are not worth. */
    IDLE_SURPLUS_SHARE = 8,
    RIVALRY_SHARE = 4,     /* of the capacity */
    FULL_SHARE = 32,       /* of the capacity, left unused */
    LARGEST_META_SHARE = 4 /* of the capacity */
};

void budget_init(struct budget *budget, uint64_t capacity_pages)
{
    budget->capacity_pages = budget->cache_pages = capacity_pages;
    budget->spare_pages = UINT64_MAX; /* until it is known, so that a restart keeps the loans */
}

static bool has_room(const struct store *store, uint64_t pages)
{
    const struct budget *budget = &store->budget;
    return budget->resident_pages + store->transit.used_pages + store->warming.used_pages +
               budget->meta_pages + pages <=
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
    if (budget->lent_pages > 0 && file->use.lent_pages == 0)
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

uint64_t readahead_live_pages(const struct store *store)
{
    uint64_t used_pages = store->readahead.used_pages;
    return used_pages - min_u64(used_pages, store->readahead.stalled_pages);
}

static uint64_t cache_share(const struct budget *budget)
{
    uint64_t capacity_pages = budget->capacity_pages;
    return capacity_pages - min_u64(capacity_pages, budget->pinned_pages + budget->meta_pages);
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

    budget_widen_cache(store);
    if (cache_share(budget) < budget->cache_pages && !has_room(store, further_pages) &&
        lock_try(&budget->resize_lock))
        resize_cache(store);
}

static uint64_t frames_for_cache(const struct budget *budget)
{
    return min_u64(budget->resident_pages + budget_unused_pages(budget),
                   budget->capacity_pages - min_u64(budget->capacity_pages, budget->meta_pages));
}

uint64_t budget_arena_frames(const struct store *store)
{
    return frames_for_cache(&store->budget) + store->transit.limit_pages +
           store->readahead.own_pages;
}

uint64_t budget_idle_arena_frames(const struct store *store)
{
    const struct budget *budget = &store->budget;
    return min_u64(budget_arena_frames(store),
                   frames_for_cache(budget) + budget->capacity_pages / IDLE_SURPLUS_SHARE);
}

bool budget_reserve(struct budget *budget, uint64_t pages)
{
    if (pages > budget->capacity_pages)
        return false;
    budget->reserved_pages += pages;
    bool fits = budget->reserved_pages <= budget->capacity_pages;
    if (!fits)
        budget->reserved_pages -= pages;
    return fits;
}

/* A copy of what we hold is never larger than the budget. */
static bool fits_outside(const struct budget *budget, uint64_t lent_pages)
{
    return lent_pages <= min_u64(budget->spare_pages, budget->capacity_pages);
}

bool budget_lend(struct store *store, uint64_t pages, uint64_t further_pages)
{
    struct budget *budget = &store->budget;
    uint64_t lent_pages = budget->lent_pages + pages;
    bool fits = has_room(store, lent_pages + further_pages) || fits_outside(budget, lent_pages);
    if (fits)
        budget->lent_pages += pages;
    return fits;
}

bool store_loans_fit(const struct store *store)
{
    uint64_t lent_pages = store->budget.lent_pages;
    return fits_outside(&store->budget, lent_pages) || has_room(store, lent_pages);
}

bool store_report_rivals(struct store *store)
{
    struct budget *budget = &store->budget;
    if (budget->rival_pages < budget->capacity_pages / RIVALRY_SHARE ||
        has_room(store, budget->lent_pages))
        return false;
    budget->rival_pages = 0;
    return true;
}

bool budget_resize(struct store *store, uint64_t capacity_pages)
{
    struct budget *budget = &store->budget;
    capacity_pages = max_u64(capacity_pages, budget->reserved_pages);
    if (capacity_pages == budget->capacity_pages)
        return false;
    /* Taken first, or a request thread might be the one to do the evicting. */
    lock_take(&budget->resize_lock);
    budget->capacity_pages = capacity_pages;
    resize_cache(store);
    return true;
}

struct store_usage store_usage(const struct store *store)
{
    const struct budget *budget = &store->budget;
    return (struct store_usage){
        .resident_bytes = budget->resident_pages << store->page_shift,
        .pinned_bytes = budget->reserved_pages << store->page_shift,
        .cached_files = budget->cached_files,
        .filtered_bytes = copy_filter_dropped_pages(store->copy_filter) << store->page_shift,
        .is_full = budget_unused_pages(budget) <= budget->capacity_pages / FULL_SHARE,
    };
}

uint64_t store_lend_to_metadata(struct store *store, uint64_t bytes)
{
    uint64_t most_pages = store->budget.capacity_pages / LARGEST_META_SHARE;
    uint64_t pages = min_u64(pages_for(store, bytes), most_pages);
    store->budget.meta_pages = pages;
    return pages << store->page_shift;
}
