/* Finds what was moved outside while a program uses it, and we hold no descriptor. May block. */
#ifndef CREMAFS_CHECK_RELOCATE_H
#define CREMAFS_CHECK_RELOCATE_H

#include "check/checker.h"

/*
 * Searches for a directory's inode number: breadth first, and outwards from where it was. Returns
 * whether the node is a directory that can be reached again. Accepts NULL.
 */
bool relocate(struct checker *checker, struct node *node);
/* Searches one folder for a file's inode number, as logs are rotated. Returns an O_PATH descriptor.
 */
int find_renamed_file(struct checker *checker, struct node *node, uint64_t folder_id);

#endif
