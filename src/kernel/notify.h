/*
 * Tells the kernel to drop names and attributes. For a name it takes the directory's lock, which a
 * caller may hold until we reply, so only a background job may wait for that.
 */
#ifndef CREMAFS_KERNEL_NOTIFY_H
#define CREMAFS_KERNEL_NOTIFY_H

#include "kernel/kernel.h"

/* Waits for nothing. */
void notify_drop_attributes(struct kernel *kernel, const struct node *node);
/* In the background, for a name that may lead elsewhere now. A mount on it is detached. */
void notify_drop_name(struct kernel *kernel, const struct node *parent, const char *name);
/* In the background, for a directory that has moved outside, from `old` if that is not NULL. */
void notify_move(struct kernel *kernel, struct node *node, const struct dentry *old);

/* No program can notice the rest. Those that wait release the tree's lock meanwhile. */

/* Has the kernel ask again for a node's attributes and names. */
void notify_end_leases(struct kernel *kernel, struct node *node);
void notify_end_leases_later(struct kernel *kernel, struct node *node);
/* Has the kernel forget a name unless it is in use, and waits. The entry goes as soon as it has. */
void notify_evict_name(struct kernel *kernel, struct dentry *entry);
/* Whether a caller that hangs may hold the folder's lock, which dropping a name in it takes. */
bool notify_would_hang(const struct node *folder);

#endif
