/* Turns what we know of a node into the kernel's terms, with timeouts that end when ours do. */
#ifndef CREMAFS_FS_REPLY_H
#define CREMAFS_FS_REPLY_H

#include "fs/state.h"

/* A name's node, with a reference, and a stat of it that began after the request did. */
struct found {
    struct node *node;
    struct status status;
    uint64_t name_checked_ns;
};

/* The inode number that users see: unique even with several devices under the top. */
uint64_t shown_inode(dev_t device, uint64_t inode);
/* For how many seconds the kernel may rely on something that we checked then. */
double lease_seconds(const struct fs *fs, uint64_t checked_ns, struct validity validity);

/* These two need the tree's lock. `status` stands in while the node's own predates a change. */
double describe_node(const struct fs *fs, const struct node *node, const struct status *status,
                     struct stat *stat);
/* Adds a look-up, which the caller must forget again if the kernel does not get the entry. */
void describe_entry(const struct fs *fs, const struct found *found, struct fuse_entry_param *entry);

void forget_node(struct fs *fs, uint64_t node_id, uint64_t lookups);

/* Each accepts a NULL request, for a caller that has been let go. */
void reply_attributes(struct fs *fs, fuse_req_t request, const struct node *node,
                      const struct status *status);
/* Takes over the reference in `found`. */
void reply_entry(struct fs *fs, fuse_req_t request, const struct found *found);

#endif
