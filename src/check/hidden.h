/* Changes that a file's own stat does not show: see meta/stamps.h and pages/reread.h. */
#ifndef CREMAFS_CHECK_HIDDEN_H
#define CREMAFS_CHECK_HIDDEN_H

#include "check/checker.h"

/* These three need the tree's lock. The first counts the file among those that share its stamp. */
void note_stamp(struct checker *checker, const struct node *node);
/* Whether it has a fixed stamp, and a folder above is known to have changed since it was loaded. */
bool folders_have_changed(const struct tree *tree, const struct node *node);
/* Whether its pages may serve a new open without a look at those folders. */
bool folders_vouch_for(const struct tree *tree, const struct node *node);

/*
 * Drops the pages of a file that may have been replaced. It checks the folders that have expired,
 * or were not checked after `after_ns`. The file must have its contents. Both may block.
 */
int check_folders(struct checker *checker, struct node *node, uint64_t after_ns);
void note_hidden_change(struct checker *checker, struct node *node);

#endif
