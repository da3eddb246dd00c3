/*
 * Where files are known by name alone, an outside change may be an edit or a replacement. Readers
 * with a descriptor then bypass the cache and get what the backing gives. That is not enough for
 * deferred handles, whose size would be the new file's, nor for the kernel's copy, which old and
 * new readers would fill with different bytes. For their sake the name gets a new node.
 */
#ifndef CREMAFS_CHECK_SUPERSEDE_H
#define CREMAFS_CHECK_SUPERSEDE_H

#include "check/checker.h"

/* Returns true if the node stays the old file, so that the stat does not apply. May block. */
bool supersede_if_needed(struct checker *checker, struct node *node, const struct status *status);
/* The same for a change that no stat shows. */
bool supersede_for_hidden_change(struct checker *checker, struct node *node);
/* fstat would describe the successor, so this asks for the end instead. -ESTALE for other nodes. */
int stat_superseded(struct checker *checker, struct node *node, struct status *status);

#endif
