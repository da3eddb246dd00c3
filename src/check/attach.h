/*
 * Opens a file in the backing for a handle, and finds out whether that descriptor leads to the
 * version that is cached. Each function may block.
 */
#ifndef CREMAFS_CHECK_ATTACH_H
#define CREMAFS_CHECK_ATTACH_H

#include "check/checker.h"

/* What is passed on of a program's flags. O_DIRECT is not, since our buffers are not aligned. */
#define BACKING_OPEN_FLAGS (O_ACCMODE | O_APPEND | O_TRUNC | O_SYNC | O_DSYNC | O_NOATIME)

/* A program's open of a file that has its contents. */
int open_in_backing(struct checker *checker, struct node *node, int flags,
                    const struct caller *caller, struct opened *opened);
/* For reading on our own behalf. */
int open_for_background(struct checker *checker, struct node *node, struct opened *opened);
/* Gives a cached-only handle a descriptor, or a substitute if the file can no longer be found. */
int attach_if_cached_only(struct checker *checker, struct handle *handle);
/* For a handle of a daemon that died. Returns 0 at once for any other. */
int attach_if_recovered(struct checker *checker, struct handle *handle);
/* attach_if_cached_only, for each handle of a file. */
int attach_all_cached_only(struct checker *checker, struct contents *contents);
/* Gives the handle a descriptor of its own, of the file that has its name now if need be. */
int attach_own_descriptor(struct checker *checker, struct handle *handle);

#endif
