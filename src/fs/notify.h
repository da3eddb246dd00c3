/*
 * Tells the kernel to drop what it has cached.
 *
 * Before it drops pages it waits for reads in flight and writes out dirty mapped pages, so that
 * must never be waited for by a thread that those depend on.
 */
#ifndef CREMAFS_FS_NOTIFY_H
#define CREMAFS_FS_NOTIFY_H

#include "fs/contents.h"

/* In the background. Nothing is sent for a file of which the kernel has no pages. */
void notify_drop_pages(struct contents *contents);
/* These two wait, so they are not for the pool of ordinary calls. */
void notify_drop_pages_now(struct contents *contents);
void notify_drop_range_now(struct contents *contents, uint64_t start, uint64_t end);
bool notify_was_sent_since(struct contents *contents, uint64_t time_ns);
/* Keeps background invalidations waiting until notify_let_go. Returns whether one is under way. */
bool notify_hold(struct contents *contents);
void notify_let_go(struct contents *contents);

/* These four need the tree's lock. */
void notify_drop_pages_locked(struct contents *contents);
/* Has the kernel fetch the size of an open file. */
void notify_size(struct contents *contents);
/* Whether the kernel may still have pages that it is to drop. */
bool notify_is_pending(const struct contents *contents);
/* Gives a pending drop, and size if wanted, a moment to finish. Lets go of the lock meanwhile. */
void notify_await(struct contents *contents, bool with_size);

/* Attributes alone, which waits for nothing. */
void notify_drop_attributes(struct fs *fs, const struct node *node);
/* For a change that failed, and may have taken effect. The kernel assumes that it has not. */
void notify_doubt_node(struct fs *fs, struct node *node);
/* Drops a name in the background, since the kernel may hold its directory for a request. */
void notify_doubt_name(struct fs *fs, const struct node *parent, const char *name);
/*
 * Has the kernel ask again for a node's attributes and names, without dropping those. Both need the
 * tree's lock. The second waits, and lets go of it meanwhile.
 */
void notify_end_leases(struct fs *fs, struct node *node);
void notify_end_leases_now(struct fs *fs, struct node *node);

#endif
