/*
 * Applies the per-path rules. What they say of a node is worked out when it gets a name and kept,
 * so a hit matches nothing. After a reload, or a directory's move, a sweep goes over all nodes.
 *
 * Everything here needs the tree's lock.
 */
#ifndef CREMAFS_FS_RULING_H
#define CREMAFS_FS_RULING_H

#include "fs/contents.h"

void ruling_apply(struct fs *fs, struct node *node);
/* For a node that we, or somebody outside, moved. Accepts NULL. */
void ruling_note_move(struct fs *fs, struct node *node);
/* For an open file: gets ahead of a sweep, and renews a pin after a change or growth. */
void ruling_review(struct contents *contents);
/* How long a name may be taken to be missing. Accepts a NULL parent. */
struct validity ruling_missing(const struct fs *fs, const struct node *parent, const char *name);

#endif
