/*
 * Tells the kernel to drop its copy of a file's pages.
 *
 * The kernel waits for reads in flight and writes out dirty mapped pages first, so this must never
 * be waited for by a thread that those depend on.
 */
#ifndef CREMAFS_FS_NOTIFY_H
#define CREMAFS_FS_NOTIFY_H

#include "fs/contents.h"

/* Each does nothing for a file of which the kernel has no pages. */
void notify_drop_pages(struct contents *contents);
void notify_drop_range(struct contents *contents, uint64_t start, uint64_t end);
/* The whole file, with the tree's lock held. */
void notify_drop_pages_locked(struct contents *contents);
/* Waits. For the lock and chore pools only. */
void notify_drop_pages_now(struct contents *contents);
/* Attributes alone, which waits for nothing. */
void notify_drop_attributes(struct fs *fs, const struct node *node);

#endif
