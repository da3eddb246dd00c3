/* Keeps a node's attributes, facts and pages in step with the backing. */
#ifndef CREMAFS_FS_CHECK_H
#define CREMAFS_FS_CHECK_H

#include "fs/state.h"

/* Takes in a stat of the node, and drops whatever that shows to be out of date. */
void node_observe(struct fs *fs, struct node *node, const struct status *status);
/* Stats the node and observes that. May block. */
int node_check(struct fs *fs, struct node *node, struct status *status);
/* The same, but with serve_stale an outage gives the last known status instead of an error. */
int node_check_or_recall(struct fs *fs, struct node *node, struct status *status);
/* Starts a check in the background, unless one is under way. Needs the tree's lock. */
void node_refresh(struct fs *fs, struct node *node);
/* Looks after open files for which no request may ever come. */
void check_open_files(struct fs *fs);

enum change_kind {
    CHANGE_DATA,
    CHANGE_METADATA, /* for a directory, its names too */
    CHANGE_REMOVAL,  /* one of its names is about to go */
};

/* Brackets each change that we make to a node in the backing. */
struct own_change {
    struct node *node;
    enum change_kind kind;
    struct file *file;
    struct change in_file;
};

/* May block. Both do nothing for a NULL node. */
void own_change_begin(struct fs *fs, struct own_change *change, struct node *node,
                      enum change_kind kind);
void own_change_end(struct fs *fs, struct own_change *change);

#endif
