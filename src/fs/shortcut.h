/*
 * Descriptors of the directories that were just walked to, so that work on many files in one does
 * not walk there for each. A shortcut follows its directory if that is moved outside, so it serves
 * only queries, and only for less than `ttl`.
 */
#ifndef CREMAFS_FS_SHORTCUT_H
#define CREMAFS_FS_SHORTCUT_H

#include "fs/pin.h"

/* As pin_node. Both may block. */
int shortcut_pin_directory(struct fs *fs, struct node *directory, struct pin *pin);
/* The same for a node of any type, by way of its directory. */
int shortcut_pin_node(struct fs *fs, struct node *node, struct pin *pin);
/* Closes those that were made at or before this time. */
void shortcuts_close(struct fs *fs, uint64_t until_ns);
void shortcuts_expire(struct fs *fs);

#endif
