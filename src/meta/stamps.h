/*
 * Tells a replaced file from its predecessor where only size and mtime could.
 *
 * npm and reproducible builds give every version of a file one "fixed" mtime. Such a stamp is
 * decades old, or many files share it. But a replacement changes the mtime of the file's folder, or
 * of one above. So a digest of those stands beside a fixed stamp, and pages hold while it stays.
 *
 * All of it needs the tree's lock.
 */
#ifndef CREMAFS_META_STAMPS_H
#define CREMAFS_META_STAMPS_H

#include "meta/tree.h"

/* Counts a file. Returns its stamp if that is to be marked fixed now, or else NULL. */
struct shared_stamp *stamps_note_file(struct tree *tree, const struct node *node);

bool node_has_fixed_stamp(const struct tree *tree, const struct node *node);
/* Whether its stamp looks set by a tool, and too few of its siblings are known to tell. */
bool node_may_share_stamp(const struct tree *tree, const struct node *node);
/* Of what is known of the folders above a file. Never 0. */
uint32_t node_folder_digest(const struct tree *tree, const struct node *node);
/* When the folder was checked; 0 once a stamp that was too recent to rely on needs another look. */
uint64_t folder_stamp_checked_ns(const struct tree *tree, const struct node *folder);

#endif
