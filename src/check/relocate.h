/*
 * Finds a directory that was moved outside while a program works in it. The kernel has no path to
 * look up again for that program, and we hold no descriptor, so we search for the inode number:
 * breadth first, and outwards from where the directory was.
 */
#ifndef CREMAFS_CHECK_RELOCATE_H
#define CREMAFS_CHECK_RELOCATE_H

#include "check/checker.h"

/* Returns whether the node is a directory that can be reached again. May block. Accepts NULL. */
bool relocate(struct checker *checker, struct node *node);

#endif
