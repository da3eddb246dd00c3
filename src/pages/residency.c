#include "pages/residency.h"

#include "pages/pinning.h"

static struct page *page_at(struct list *link)
{
    return container_of(link, struct page, link);
}

/* Called with the residency lock. Returns false if the cache has let the page go already. */
static bool enlist(struct page *page, bool is_doubtful)
{
    struct file *file = page->file;
    page->is_doubtful = is_doubtful;
    if (!page->was_removed)
        list_append(is_doubtful ? &file->doubtful_pages : &file->trusted_pages, &page->link);
    return !page->was_removed;
}

/* Called with the residency lock, which spares it two locked additions. */
static void count_resident(struct file *file, int64_t change)
{
    _Atomic uint64_t *total = &file->store->budget.resident_pages;
    atomic_store_explicit(&file->resident_pages, file->resident_pages + change,
                          memory_order_release);
    atomic_store_explicit(total, *total + change, memory_order_release);
}

void residency_enlist(struct page *page, bool is_doubtful)
{
    struct file *file = page->file;
    pthread_mutex_lock(&file->store->residency_lock);
    count_resident(file, enlist(page, is_doubtful));
    pthread_mutex_unlock(&file->store->residency_lock);
}

void residency_enlist_written(struct file *file, struct page *const *pages, unsigned count,
                              uint64_t written_ns)
{
    unsigned enlisted = 0;
    pthread_mutex_lock(&file->store->residency_lock);
    for (struct page *const *page = pages; page < pages + count; page++) {
        if (*page) {
            (*page)->loaded_ns = written_ns;
            enlisted += enlist(*page, true);
        }
    }
    count_resident(file, enlisted);
    pthread_mutex_unlock(&file->store->residency_lock);
}

static void delist(struct page *page)
{
    if (list_is_empty(&page->link))
        return;
    list_remove(&page->link);
    count_resident(page->file, -1);
}

void residency_delist(struct page *page)
{
    pthread_mutex_t *lock = &page->file->store->residency_lock;
    pthread_mutex_lock(lock);
    delist(page);
    pthread_mutex_unlock(lock);
}

bool residency_is_doubtful(const struct page *page)
{
    pthread_mutex_t *lock = &page->file->store->residency_lock;
    pthread_mutex_lock(lock);
    bool is_doubtful = page->is_doubtful;
    pthread_mutex_unlock(lock);
    return is_doubtful;
}

void residency_on_removal(void *store, const void *key, size_t key_size, void *page,
                          enum crema_cause cause)
{
    (void)key, (void)key_size, (void)cause;
    pthread_mutex_t *lock = &((struct store *)store)->residency_lock;
    pthread_mutex_lock(lock);
    delist(page);
    ((struct page *)page)->was_removed = true;
    pthread_mutex_unlock(lock);
}

bool residency_holds_all(const struct file *file, uint64_t first_page, unsigned page_count)
{
    if (file->resident_pages < page_count || crema_enter(file->store->cache) < 0)
        return false;
    unsigned held = 0;
    while (held < page_count && residency_find(file, first_page + held, CREMA_FIND_QUIET))
        held++;
    crema_leave(file->store->cache);
    return held == page_count;
}

void residency_insert(struct file *file, struct page *page, bool is_doubtful)
{
    struct page_key key = {file->id, page->index};
    if (page->index < file->slot_count) {
        crema_discard(file->store->cache, &key, sizeof(key));
        pinning_store(file, page, is_doubtful);
    } else if (!file->is_uncached) {
        /* Listed first, so that it can go down a tier even if it is rejected at once. */
        residency_enlist(page, is_doubtful);
        if (crema_insert(file->store->cache, &key, sizeof(key), page_get(page)) < 0) {
            residency_delist(page);
            page_put(page);
        }
    }
}

void residency_promote(struct file *file, uint64_t index)
{
    struct page_key key = {file->id, index};
    crema_promote(file->store->cache, &key, sizeof(key));
}

static void discard(struct file *file, uint64_t index)
{
    struct page_key key = {file->id, index};
    pinning_drop(file, index);
    crema_discard(file->store->cache, &key, sizeof(key));
}

/* Called with the residency lock, which it lets go of: the cache's listener takes it too. */
static void discard_listed(struct file *file, struct list *doomed)
{
    pthread_mutex_t *lock = &file->store->residency_lock;
    while (!list_is_empty(doomed)) {
        uint64_t index = page_at(doomed->next)->index;
        delist(page_at(doomed->next));
        pthread_mutex_unlock(lock);
        discard(file, index);
        pthread_mutex_lock(lock);
    }
    pthread_mutex_unlock(lock);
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
    if (end_page - first_page <= max_u64(MAX_REQUEST_PAGES, file->resident_pages)) {
        for (uint64_t index = first_page; index < end_page; index++)
            discard(file, index);
        return;
    }
    struct list doomed;
    list_init(&doomed);
    pthread_mutex_lock(&file->store->residency_lock);
    move_range(&doomed, &file->trusted_pages, first_page, end_page);
    move_range(&doomed, &file->doubtful_pages, first_page, end_page);
    discard_listed(file, &doomed);
}

void residency_settle_doubts(struct file *file, uint64_t doubtful_from_ns)
{
    struct list doomed;
    list_init(&doomed);
    pthread_mutex_lock(&file->store->residency_lock);
    list_for_each (link, &file->doubtful_pages) {
        if (page_at(link)->loaded_ns >= doubtful_from_ns)
            list_move_to_end(&doomed, link);
        else
            page_at(link)->is_doubtful = false;
    }
    list_splice(&file->trusted_pages, &file->doubtful_pages);
    discard_listed(file, &doomed);
}
