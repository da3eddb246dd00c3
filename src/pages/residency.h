/*
 * Moves a file's pages in and out of the cache, and lists those that are in, so that dropping
 * them costs no more than their number. All but the listener need the file's lock.
 */
#ifndef CREMAFS_PAGES_RESIDENCY_H
#define CREMAFS_PAGES_RESIDENCY_H

#include "pages/file.h"

/* Call it between crema_enter and crema_leave. The page is good until the latter. */
static inline struct page *residency_find(const struct file *file, uint64_t index, unsigned flags)
{
    if (index < file->slot_count && file->slots[index])
        return file->slots[index];
    struct page_key key = {file->id, index};
    return crema_find(file->store->cache, &key, sizeof(key), flags);
}

/* Leaves no trace in the policy. */
bool residency_holds_all(const struct file *file, uint64_t first_page, unsigned page_count);
/* Offers the cache a loaded page, with a reference of its own. */
void residency_insert(struct file *file, struct page *page, bool is_doubtful);
/* Takes a cached page past admission. */
void residency_promote(struct file *file, uint64_t index);
/* For a pinned page. */
void residency_enlist(struct page *page, bool is_doubtful);
/* For pages that the cache took through the writer hook. Some may be NULL. */
void residency_enlist_written(struct file *file, struct page *const *pages, unsigned count,
                              uint64_t written_ns);
void residency_delist(struct page *page);
bool residency_is_doubtful(const struct page *page);
void residency_drop_range(struct file *file, uint64_t first_page, uint64_t end_page);
/* Drops the doubtful pages loaded from this time on, and trusts the older ones. */
void residency_settle_doubts(struct file *file, uint64_t doubtful_from_ns);

void residency_on_removal(void *store, const void *key, size_t key_size, void *page,
                          enum crema_cause cause);

#endif
