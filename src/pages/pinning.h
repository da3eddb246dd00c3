/*
 * A pinned file has a slot for each of its pages. Pages in slots are outside the cache, so neither
 * the policy nor expiry sees them, and they are dropped only when the file changes.
 *
 * Everything here needs the file's lock.
 */
#ifndef CREMAFS_PAGES_PINNING_H
#define CREMAFS_PAGES_PINNING_H

#include "pages/file.h"

/* Puts a page into its slot, with a reference of its own. */
void pinning_store(struct file *file, struct page *page, bool is_doubtful);
/* The same for a page that the cache has had. Does nothing if it has no slot. */
void pinning_adopt(struct file *file, const struct page *page);
/* Empties a slot, if there is one. */
void pinning_drop(struct file *file, uint64_t index);
/* Hands the pages to the cache, and frees the slots. */
void pinning_end(struct file *file);

#endif
