/* Gets listings, link targets and xattrs from the backing. */
#ifndef CREMAFS_CHECK_LOAD_H
#define CREMAFS_CHECK_LOAD_H

#include "check/checker.h"
#include "open/handle.h"

#define ACL_PREFIX "system.posix_acl_"

/* Gives a descriptor for one listing or sync. A guess leaves atime alone. May block. */
int directory_open(struct checker *checker, struct node *node, bool is_guess,
                   struct opened *opened);
/* Takes over what directory_open gave. Remembers the listing, and gives a reference. May block. */
int directory_list(struct checker *checker, struct node *node, struct opened opened,
                   struct attribute **listing);
/* Lists it for the sake of look-ups to come. Gives -E2BIG past `most_names`. May block. */
int directory_list_ahead(struct checker *checker, struct node *node, uint64_t most_names);
/* Remembers that a directory which we have just made is empty. */
void directory_note_made(struct tree *tree, struct node *node);
/* Asks the backing, and remembers the answer. Gives a reference. May block. */
int attribute_load(struct checker *checker, struct node *node, enum attribute_kind kind,
                   const char *name, struct attribute **attribute);
/* The same, but with serve_stale an outage gives an expired answer instead of an error. */
int attribute_load_or_recall(struct checker *checker, struct node *node, enum attribute_kind kind,
                             const char *name, struct attribute **attribute);
/* Remembers all xattrs of an open file, as many as a node keeps. May block. */
void xattrs_load(struct checker *checker, struct node *node, int fd);
/* Whether they are all known for its present version. Needs the tree's lock. */
bool xattrs_are_known(const struct node *node);
/* Of any age. Returns a reference, or NULL. */
struct attribute *attribute_recall(struct tree *tree, struct node *node, enum attribute_kind kind,
                                   const char *name);

#endif
