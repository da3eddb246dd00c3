/* Turns what we know of a node into the kernel's terms, with timeouts that end when ours do. */
#ifndef CREMAFS_KERNEL_REPLY_H
#define CREMAFS_KERNEL_REPLY_H

#include <fuse_lowlevel.h>

#include "meta/tree.h"

/* A name's node, with a reference, and a stat of it that began after the request did. */
struct found {
    struct node *node;
    struct status status;
    uint64_t name_checked_ns;
};

/* A node's status as programs see it, and for how long the kernel may keep that. */
struct description {
    struct stat stat;
    uint64_t birth_wall_ns;
    double lease_seconds;
};

/* `status` stands in while the node's own predates a change. */
struct description describe_node(const struct tree *tree, const struct node *node,
                                 const struct status *status);
/* Adds a look-up, which the caller must forget again if the kernel does not get the entry. */
void describe_entry(const struct tree *tree, const struct found *found,
                    struct fuse_entry_param *entry);
void forget_node(struct tree *tree, uint64_t node_id, uint64_t lookups);

/* Each accepts a NULL request, for a caller that was killed. */
void reply_status(fuse_req_t request, const struct description *description, bool is_statx);
/* Takes over the reference in `found`. */
void reply_entry(struct tree *tree, fuse_req_t request, const struct found *found);

#endif
