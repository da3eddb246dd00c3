/* Whether a file that was found is a node that we know, and the inode numbers that users see. */
#ifndef CREMAFS_META_IDENTITY_H
#define CREMAFS_META_IDENTITY_H

#include "meta/tree.h"

/* Whether what was found under one of the node's names is still the node. */
bool node_matches(const struct tree *tree, const struct node *node, const struct status *status);
/* Whether a directory with the node's number, under another name, is the node and not a new one. */
bool node_may_have_moved(const struct node *node, const struct status *status, uint64_t wall_ns,
                         uint64_t now_ns);
/* Has the next look-up of each name on the node's path ask the backing. */
void node_distrust_path(struct node *node);
/*
 * Gives a file's names to a new node with this status and the same shown number, so that the kernel
 * caches the two apart. Returns the new node, with a reference; or NULL.
 */
struct node *tree_supersede(struct tree *tree, struct node *node, const struct status *status);
bool node_is_superseded(const struct node *node);
/* The node that has a superseded one's name now, or NULL. Gives no reference. */
struct node *node_successor(const struct tree *tree, const struct node *node);

/* Unique even with several devices under the top. */
uint64_t shown_inode(dev_t device, uint64_t inode);
uint64_t node_shown_inode(const struct node *node);

#endif
