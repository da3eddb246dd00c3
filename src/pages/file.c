#include "pages/file.h"

#include <stdlib.h>

enum {
    SMALL_FILES_PER_BUDGET = 64 /* at least */
};

const size_t file_footprint_bytes = sizeof(struct file);
const size_t page_set_footprint_bytes = sizeof(struct page_set);

/*
 * The backing's clock may be wrong, so it is believed only when it says that the change is old.
 * Otherwise the granule is counted from now on our own clock, so a future stamp is not racy for
 * ever.
 */
void file_take_version(struct file *file, const struct status *status)
{
    uint64_t granularity_ns = status_granularity_ns(status);
    uint64_t settled_wall_ns = status_changed_wall_ns(status) + granularity_ns;
    uint64_t wall_ns = clock_wall_ns();

    file->version = *status;
    file->rests_on_mtime = status_rests_on_mtime(status);
    file->size = status->stat.st_size;
    file->racy.settled_ns = 0;
    if (settled_wall_ns > wall_ns)
        file->racy.settled_ns = clock_now_ns() + min_u64(granularity_ns, settled_wall_ns - wall_ns);
}

struct file *file_create_on(struct store *store, struct page_set *set, uint64_t id,
                            const struct status *status, uint64_t checked_ns)
{
    struct file *file = calloc(1, sizeof(*file));
    if (!file)
        return NULL;
    file->store = store;
    file->set = set;
    file->id = id;
    file->references = file->generation = 1;
    file->checked_ns = checked_ns;
    file->settings.expire_after_write_ns = store->config.expire_after_write_ns;
    file->settings.expire_after_access_ns = store->config.expire_after_access_ns;
    list_init(&file->racy.pages);
    list_init(&file->fills);
    list_init(&file->changes);
    pthread_cond_init(&file->change_ended, NULL);
    file_take_version(file, status);
    lock_take(&store->residency_lock);
    set->file = file;
    lock_release(&store->residency_lock);
    return file;
}

struct file *file_create(struct store *store, uint64_t id, uint64_t history_key,
                         const struct status *status, uint64_t checked_ns)
{
    struct page_set *set = calloc(1, sizeof(*set));
    if (!set)
        return NULL;
    set->history_key = history_key;
    list_init(&set->trusted_pages);
    struct file *file = file_create_on(store, set, id, status, checked_ns);
    if (!file)
        free(set);
    return file;
}

void file_get(struct file *file)
{
    file->references++;
}

void file_put(struct file *file)
{
    if (--file->references > 0)
        return;
    pthread_cond_destroy(&file->change_ended);
    if (file->set)
        free(file->set->naming);
    free(file->set);
    free(file);
}

uint64_t file_checked_ns(const struct file *file)
{
    return file->checked_ns;
}

unsigned file_generation(const struct file *file)
{
    return file->generation;
}

uint64_t file_size(struct file *file)
{
    lock_take(&file->lock);
    uint64_t size = file->size;
    lock_release(&file->lock);
    return size;
}

/* In the cache, or for a small file in one finished fill. */
bool file_is_complete(struct file *file)
{
    lock_take(&file->lock);
    uint64_t pages = pages_for(file->store, file->size);
    const struct fill *fill = container_of(file->fills.next, struct fill, link);
    bool is_complete =
        file->set->resident_pages >= pages || (!list_is_empty(&file->fills) && fill->is_done &&
                                               fill->held_pages == pages && file_is_small(file));
    lock_release(&file->lock);
    return is_complete;
}

uint64_t store_small_file_bytes(const struct store *store)
{
    uint64_t capacity_bytes = store->budget.capacity_pages << store->page_shift;
    return min_u64(SMALL_FILE_BYTES, capacity_bytes / SMALL_FILES_PER_BUDGET);
}

struct pacer *file_pacer(const struct file *file)
{
    assert_held(&file->lock);
    return &file->store->pacers[file->version.stat.st_dev % PACERS];
}

bool file_is_small(const struct file *file)
{
    assert_held(&file->lock);
    return file->size <= store_small_file_bytes(file->store) && !file->settings.is_uncached &&
           !file->pin.slot_count;
}

bool file_is_uncached(const struct file *file)
{
    return file->settings.is_uncached;
}

struct file_holdings file_holdings(struct file *file)
{
    unsigned shift = file->store->page_shift;
    lock_take(&file->lock);
    struct file_holdings holdings = {
        .size_bytes = file->size,
        .resident_bytes = min_u64(file->size, file->set->resident_pages << shift),
        .pinned_bytes = min_u64(file->size, file->pin.slot_count << shift),
        .lent_bytes = min_u64(file->size, file->use.lent_pages << shift),
    };
    lock_release(&file->lock);
    return holdings;
}

bool file_has_shrunk(const struct file *file)
{
    return file->has_shrunk;
}

void file_forget_shrinking(struct file *file)
{
    file->has_shrunk = false;
}

bool file_note_load(struct file *file, uint64_t now_ns)
{
    assert_held(&file->lock);
    file->use.has_loaded_pages = true;
    if (now_ns >= file->racy.settled_ns && file->own.change_count == 0)
        return false;
    if (!file->racy.since_ns)
        file->racy.since_ns = now_ns;
    file->racy.is_from_outside |= !file->own.was_changed_while_cached;
    return true;
}

void file_supersede_changes(struct file *file)
{
    assert_held(&file->lock);
    list_for_each (link, &file->changes)
        container_of(link, struct file_change, link)->superseded = true;
}
