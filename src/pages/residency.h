/*
 * Moves a file's pages in and out of the cache, and lists those that are in, so that dropping
 * them costs no more than their number.
 */
#ifndef CREMAFS_PAGES_RESIDENCY_H
#define CREMAFS_PAGES_RESIDENCY_H

#include "pages/state.h"

/* Call it between crema_enter and crema_leave. The page is good until the latter. */
static inline struct page *residency_find(const struct file *file, uint64_t index, unsigned flags)
{
    assert_held(&file->lock);
    if (index < file->pin.slot_count && file->pin.slots[index])
        return file->pin.slots[index];
    struct page_key key = page_key(file->set, file->id, index);
    return crema_find(file->store->cache, &key, sizeof(key), flags);
}

/* Returns a reference to the page, or NULL. Neither of these is a use. */
struct page *residency_get(const struct file *file, uint64_t index);
bool residency_holds_all(const struct file *file, uint64_t first_page, unsigned page_count);
/*
 * Offers the cache a loaded page, with a reference of its own. `may_follow`: if the page before it
 * was the last to be offered, they share their fate, since a hole costs a read however small it is.
 */
void residency_insert(struct file *file, struct page *page, bool is_racy, bool may_follow);
bool residency_would_admit(const struct file *file, uint64_t index);
/* Takes a cached page past admission. */
void residency_promote(struct file *file, uint64_t index);
/* Puts a page into its pin slot, with a reference of its own; empties a slot, if there is one. */
void residency_pin(struct file *file, struct page *page, bool is_racy);
void residency_unpin(struct file *file, uint64_t index);
/* For pages that the cache is about to get by other means. */
void residency_enlist(struct store *store, struct page *const *pages, const bool *are_racy,
                      size_t count);
/* For pages that the cache took through the writer hook. Some may be NULL. */
void residency_enlist_written(struct file *file, struct page *const *pages, unsigned count,
                              uint64_t written_ns);
/* For a page that the backing still had at this time. It moves to the end of its list. */
void residency_renew(struct store *store, struct page *page, uint64_t time_ns);
void residency_delist(const struct file *file, struct page *page);
bool residency_is_racy(const struct file *file, const struct page *page);
void residency_drop_range(struct file *file, uint64_t first_page, uint64_t end_page);
/* Drops every page of a compacted file. */
void residency_drop_set(struct store *store, struct page_set *set, uint64_t file_id);
/* Drops the racy pages loaded from this time on, and trusts the older ones. */
void residency_drop_racy(struct file *file, uint64_t racy_from_ns);

void residency_on_removal(void *store, const void *key, size_t key_size, void *page,
                          enum crema_cause cause);

#endif
