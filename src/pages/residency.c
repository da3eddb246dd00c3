#include "pages/residency.h"

#define LONGEST_RUN_BYTES MIB

enum {
    RUNS_PER_BUDGET = 64
};

static struct page *page_at(struct list *link)
{
    return container_of(link, struct page, link);
}

/* Returns false if the cache has let the page go already. */
static bool enlist(struct store *store, struct page *page, bool is_racy)
{
    struct file *file = page->set->file; /* NULL only for a page that is trusted and here */
    assert_held(&store->residency_lock);
    page->is_racy = is_racy;
    if (page->was_removed)
        return false;
    list_append(is_racy ? &file->racy.pages : &page->set->trusted_pages, &page->link);
    return true;
}

/* The lock makes plain stores enough, which saves two locked additions a page. */
static void count_resident(struct store *store, struct page_set *set, int64_t change)
{
    struct budget *budget = &store->budget;
    uint64_t before = set->resident_pages;

    assert_held(&store->residency_lock);
    atomic_store_explicit(&set->resident_pages, before + change, memory_order_release);
    atomic_store_explicit(&budget->resident_pages, budget->resident_pages + change,
                          memory_order_release);
    if (before == 0 || before + change == 0)
        budget->cached_files += (before + change > 0) - (before > 0);
}

void residency_enlist(struct store *store, struct page *const *pages, const bool *are_racy,
                      size_t count)
{
    lock_take(&store->residency_lock);
    for (size_t i = 0; i < count; i++)
        count_resident(store, pages[i]->set, enlist(store, pages[i], are_racy[i]));
    lock_release(&store->residency_lock);
}

void residency_enlist_written(struct file *file, struct page *const *pages, unsigned count,
                              uint64_t written_ns)
{
    unsigned enlisted = 0;
    lock_take(&file->store->residency_lock);
    for (struct page *const *page = pages; page < pages + count; page++) {
        if (*page) {
            (*page)->loaded_ns = written_ns;
            enlisted += enlist(file->store, *page, true);
        }
    }
    count_resident(file->store, file->set, enlisted);
    lock_release(&file->store->residency_lock);
}

static bool is_listed(const struct page *page)
{
    return !list_is_empty(&page->link) && !page->was_removed;
}

static void delist(struct store *store, struct page *page)
{
    if (!is_listed(page))
        return;
    list_remove(&page->link);
    count_resident(store, page->set, -1);
}

void residency_renew(struct store *store, struct page *page, uint64_t time_ns)
{
    lock_take(&store->residency_lock);
    if (is_listed(page) && !page->is_racy) {
        page->loaded_ns = time_ns;
        list_move_to_end(&page->set->trusted_pages, &page->link);
    }
    lock_release(&store->residency_lock);
}

void residency_delist(const struct file *file, struct page *page)
{
    lock_take(&file->store->residency_lock);
    delist(file->store, page);
    lock_release(&file->store->residency_lock);
}

bool residency_is_racy(const struct file *file, const struct page *page)
{
    lock_take(&file->store->residency_lock);
    bool is_racy = page->is_racy;
    lock_release(&file->store->residency_lock);
    return is_racy;
}

void residency_on_removal(void *store, const void *key, size_t key_size, void *page,
                          enum crema_cause cause)
{
    (void)key, (void)key_size;
    struct lock *lock = &((struct store *)store)->residency_lock;
    struct page *removed = page;

    lock_take(lock);
    struct file *file = is_listed(removed) ? removed->set->file : NULL;
    if (cause != CREMA_CAUSE_REPLACED && file &&
        (file->settings.expire_after_write_ns || file->settings.expire_after_access_ns))
        file->has_expired_pages = true;
    delist(store, removed);
    removed->was_removed = true;
    lock_release(lock);
}

struct page *residency_get(const struct file *file, uint64_t index)
{
    if (crema_enter(file->store->cache) < 0)
        return NULL;
    struct page *page = page_get(residency_find(file, index, CREMA_FIND_QUIET));
    crema_leave(file->store->cache);
    return page;
}

bool residency_holds_all(const struct file *file, uint64_t first_page, unsigned page_count)
{
    if (file->set->resident_pages < page_count || crema_enter(file->store->cache) < 0)
        return false;
    unsigned held = 0;
    while (held < page_count && residency_find(file, first_page + held, CREMA_FIND_QUIET))
        held++;
    crema_leave(file->store->cache);
    return held == page_count;
}

void residency_unpin(struct file *file, uint64_t index)
{
    assert_held(&file->lock);
    struct page *page = index < file->pin.slot_count ? file->pin.slots[index] : NULL;
    if (!page)
        return;
    file->pin.slots[index] = NULL;
    file->store->budget.pinned_pages--;
    residency_delist(file, page);
    page_put(page);
}

void residency_pin(struct file *file, struct page *page, bool is_racy)
{
    residency_unpin(file, page->index);
    file->pin.slots[page->index] = page_get(page);
    file->store->budget.pinned_pages++;
    residency_enlist(file->store, &page, &is_racy, 1);
}

/* Two threads that insert at once only make the runs shorter. */
static bool continues_run(struct store *store, const struct page *page, uint64_t history_key)
{
    uint64_t run_pages = min_u64(pages_for(store, LONGEST_RUN_BYTES),
                                 store->budget.capacity_pages / RUNS_PER_BUDGET + 1);
    bool is_next = store->run_end_key == history_key;

    atomic_store_explicit(&store->run_end_key, history_key + 1, memory_order_relaxed);
    return is_next && page->index % run_pages != 0;
}

void residency_insert(struct file *file, struct page *page, bool is_racy, bool may_follow)
{
    struct page_key key = page_key(file->set, file->id, page->index);
    assert_held(&file->lock);
    if (page->index < file->pin.slot_count) {
        crema_discard(file->store->cache, &key, sizeof(key));
        residency_pin(file, page, is_racy);
    } else if (!file->settings.is_uncached) {
        bool follows = continues_run(file->store, page, key.history_key) && may_follow;
        /* Listed first, so that it can go down a tier even if it is rejected at once. */
        residency_enlist(file->store, &page, &is_racy, 1);
        if ((follows ? crema_insert_next : crema_insert)(file->store->cache, &key, sizeof(key),
                                                         page_get(page)) < 0) {
            residency_delist(file, page);
            page_put(page);
        }
    }
}

bool residency_would_admit(const struct file *file, uint64_t index)
{
    struct page_key key = page_key(file->set, file->id, index);
    return crema_would_admit(file->store->cache, &key, sizeof(key));
}

void residency_promote(struct file *file, uint64_t index)
{
    struct page_key key = page_key(file->set, file->id, index);
    crema_promote(file->store->cache, &key, sizeof(key));
}

static void discard(struct file *file, uint64_t index)
{
    struct page_key key = page_key(file->set, file->id, index);
    residency_unpin(file, index);
    crema_discard(file->store->cache, &key, sizeof(key));
}

/* Releases the residency lock, which the cache's listener takes too. */
static void discard_listed(struct file *file, struct list *doomed)
{
    struct lock *lock = &file->store->residency_lock;
    while (!list_is_empty(doomed)) {
        uint64_t index = page_at(doomed->next)->index;
        delist(file->store, page_at(doomed->next));
        lock_release(lock);
        discard(file, index);
        lock_take(lock);
    }
    lock_release(lock);
}

static void move_range(struct list *to, struct list *from, uint64_t first_page, uint64_t end_page)
{
    if (first_page == 0 && end_page == LAST_PAGE)
        list_splice(to, from);
    list_for_each (link, from)
        if (page_at(link)->index >= first_page && page_at(link)->index < end_page)
            list_move_to_end(to, link);
}

void residency_drop_range(struct file *file, uint64_t first_page, uint64_t end_page)
{
    /* A write's pages are not listed until it ends, so a range of that size is tried by key. */
    if (end_page - first_page <= max_u64(MAX_REQUEST_PAGES, file->set->resident_pages)) {
        for (uint64_t index = first_page; index < end_page; index++)
            discard(file, index);
        return;
    }
    struct list doomed;
    list_init(&doomed);
    lock_take(&file->store->residency_lock);
    move_range(&doomed, &file->set->trusted_pages, first_page, end_page);
    move_range(&doomed, &file->racy.pages, first_page, end_page);
    discard_listed(file, &doomed);
}

void residency_drop_set(struct store *store, struct page_set *set, uint64_t file_id)
{
    lock_take(&store->residency_lock);
    while (!list_is_empty(&set->trusted_pages)) {
        struct page *page = page_at(set->trusted_pages.next);
        struct page_key key = page_key(set, file_id, page->index);
        delist(store, page);
        lock_release(&store->residency_lock);
        crema_discard(store->cache, &key, sizeof(key));
        lock_take(&store->residency_lock);
    }
    lock_release(&store->residency_lock);
}

void residency_drop_racy(struct file *file, uint64_t racy_from_ns)
{
    struct list doomed;
    list_init(&doomed);
    lock_take(&file->store->residency_lock);
    list_for_each (link, &file->racy.pages) {
        if (page_at(link)->loaded_ns >= racy_from_ns)
            list_move_to_end(&doomed, link);
        else
            page_at(link)->is_racy = false;
    }
    list_splice(&file->set->trusted_pages, &file->racy.pages);
    discard_listed(file, &doomed);
}
