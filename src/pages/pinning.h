/*
 * A pinned file has a slot for each of its pages. Pages in slots are outside the cache, so neither
 * the policy nor expiry sees them, and they are dropped only when the file changes.
 */
#ifndef CREMAFS_PAGES_PINNING_H
#define CREMAFS_PAGES_PINNING_H

#include "pages/state.h"

/* Moves a page from the cache into its slot. Does nothing if it has no slot. */
void pinning_adopt(struct file *file, struct page *page);
/* Hands the pages to the cache, and frees the slots. */
void pinning_end(struct file *file);

#endif
