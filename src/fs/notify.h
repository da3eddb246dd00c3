/*
 * Tells the kernel to drop what it has cached.
 *
 * Before it drops pages it waits for reads in flight and writes out dirty mapped pages, so that
 * must never be waited for by a thread that those depend on.
 */
#ifndef CREMAFS_FS_NOTIFY_H
#define CREMAFS_FS_NOTIFY_H

#include "fs/contents.h"

/* Each does nothing for a file of which the kernel has no pages. */
void notify_drop_pages(struct contents *contents);
/* The same, with the tree's lock held. */
void notify_drop_pages_locked(struct contents *contents);
/* These two wait, so they are not for the pool of ordinary calls. */
void notify_drop_pages_now(struct contents *contents);
void notify_drop_range_now(struct contents *contents, uint64_t start, uint64_t end);
bool notify_was_sent_since(struct contents *contents, uint64_t time_ns);
/* Has the kernel fetch the size of an open file. Needs the tree's lock. */
void notify_growth(struct contents *contents);
/* Whether the kernel may still have pages that it is to drop. Needs the tree's lock. */
bool notify_is_pending(const struct contents *contents);
/* Gives a pending invalidation a moment to finish. Lets go of the tree's lock meanwhile. */
void notify_await(struct contents *contents);
/* Keeps queued invalidations waiting until notify_let_go. Returns whether one is under way. */
bool notify_hold(struct contents *contents);
void notify_let_go(struct contents *contents);
/* Attributes alone, which waits for nothing. */
void notify_drop_attributes(struct fs *fs, const struct node *node);
/* For a change that failed, and may have taken effect. The kernel assumes that it has not. */
void notify_doubt_node(struct fs *fs, struct node *node);
/* The same for a name. It happens in the background, since the caller holds the directory. */
void notify_doubt_name(struct fs *fs, const struct node *parent, const char *name);

#endif
