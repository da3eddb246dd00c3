/*
 * Opens a file in the backing for a handle, and finds out whether that descriptor leads to the
 * version that is cached. Each function may block.
 */
#ifndef CREMAFS_CHECK_OPENING_H
#define CREMAFS_CHECK_OPENING_H

#include "check/checker.h"

/* What is passed on of a program's flags. O_DIRECT is not, since our buffers are not aligned. */
#define BACKING_OPEN_FLAGS (O_ACCMODE | O_APPEND | O_TRUNC | O_SYNC | O_DSYNC | O_NOATIME)

/* Opens `path_fd` again with flags that include O_TRUNC. Returns a descriptor number. */
typedef int truncating_open(struct checker *checker, struct node *node, const struct caller *caller,
                            int path_fd, int flags);

/* A program's open of a file that has its contents. */
int open_in_backing(struct checker *checker, struct node *node, int flags,
                    const struct caller *caller, truncating_open *truncate, struct opened *opened);
/* For a handle that exists, or is ours. */
int open_for_background(struct checker *checker, struct node *node, int flags,
                        struct opened *opened);
/* For a handle that was open when the daemon died. Its file's mode need not allow that now. */
int open_for_recovery(struct checker *checker, struct node *node, int flags, struct opened *opened);
/* For reads that no program has made. They leave atime alone, where the backing allows that. */
int open_for_cache(struct checker *checker, struct node *node, struct opened *opened);

#endif
