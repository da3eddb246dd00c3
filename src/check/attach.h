/* Gives descriptors to the handles that have none: see handle.h. The attach functions may block. */
#ifndef CREMAFS_CHECK_ATTACH_H
#define CREMAFS_CHECK_ATTACH_H

#include "check/checker.h"

/* Whether the file is of a size and on a backing where deferring an open pays. Neither blocks. */
bool deferral_suits(const struct node *node);
/* Whether it does, but a descriptor would keep xattrs in reach that we do not know. */
bool deferral_lacks_xattrs(const struct node *node);

/* Gives a deferred handle its descriptor. Succeeds too if it has to go on in its snapshot. */
int attach_if_deferred(struct checker *checker, struct handle *handle);
/*
 * The same for each handle at or below the node, whose `pending_changes` keeps new ones away. Needs
 * the tree's lock, and releases it meanwhile.
 */
void attach_all_below(struct checker *checker, struct node *node);
/* For a handle of a daemon that died. Returns 0 at once for any other. */
int attach_if_recovered(struct checker *checker, struct handle *handle);
/* Makes sure of a descriptor, of the file that has the name now if need be. */
int attach_any_version(struct checker *checker, struct handle *handle);

#endif
