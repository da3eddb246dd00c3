/* Reduces a file that is at rest to its pages and brings it back, or ends it. */
#include <stdlib.h>

#include "pages/file.h"
#include "pages/residency.h"

/* Dropping more could hold up a request thread, and beside so much the saving is nothing. */
#define MOST_RESIDENT_BYTES (16 * MIB)

/* Whether a file made anew from `status` would behave the same. */
static bool is_at_rest(const struct file *file, const struct status *status)
{
    const struct store_config *config = &file->store->config;
    bool is_in_use = file->references > 1 || !list_is_empty(&file->fills) ||
                     !list_is_empty(&file->changes) || file->use.lent_pages || file->pin.slot_count;
    bool is_in_step = !file->own.changed_since_stat && !file->own.has_failed_change &&
                      !file->racy.since_ns && status_same_version(&file->version, status);
    bool has_own_settings = file->settings.is_uncached ||
                            file->settings.expire_after_write_ns != config->expire_after_write_ns ||
                            file->settings.expire_after_access_ns != config->expire_after_access_ns;
    return !is_in_use && is_in_step && !has_own_settings &&
           file->set->resident_pages << file->store->page_shift <= MOST_RESIDENT_BYTES;
}

struct page_set *file_compact(struct file *file, const struct status *status, bool kernel_has_pages)
{
    lock_take(&file->lock);
    bool kernel_is_behind = kernel_has_pages && (file->has_shrunk || file->has_expired_pages);
    struct page_set *set = !kernel_is_behind && is_at_rest(file, status) ? file->set : NULL;
    if (set) {
        lock_take(&file->store->residency_lock);
        set->file = NULL;
        set->passes = min_u64(PASSES_BEFORE_LOAN, file->use.read_bytes / max_u64(file->size, 1));
        set->was_changed_while_cached = file->own.was_changed_while_cached;
        lock_release(&file->store->residency_lock);
        file->set = NULL;
    }
    lock_release(&file->lock);
    if (set)
        file_put(file);
    return set;
}

struct file *file_expand(struct store *store, struct page_set *set, uint64_t id,
                         const struct status *status, uint64_t checked_ns, uint64_t changed_ns)
{
    struct file *file = file_create_on(store, set, id, status, checked_ns);
    if (!file)
        return NULL;
    /* Never 0, since a part of a pass may have given the kernel pages. */
    file->use.read_bytes = max_u64(set->passes * file->size, 1);
    file->own.was_changed_while_cached = set->was_changed_while_cached;
    file->own.changed_ns = changed_ns;
    file->use.has_loaded_pages = true;
    /* Nobody took note of the pages that expired meanwhile. */
    file->has_expired_pages =
        (file->settings.expire_after_write_ns || file->settings.expire_after_access_ns) &&
        set->resident_pages < pages_for(store, file->size);
    return file;
}

const struct page_set *file_pages(const struct file *file)
{
    return file->set;
}

uint64_t page_set_bytes(const struct store *store, const struct page_set *set)
{
    return set->resident_pages << store->page_shift;
}

void page_set_release(struct store *store, struct page_set *set, uint64_t id)
{
    residency_drop_set(store, set, id);
    free(set->naming);
    free(set);
}

void file_release(struct file *file)
{
    file_discard(file);
    file_unpin(file);
    file_put(file);
}
