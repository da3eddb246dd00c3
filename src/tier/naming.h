/*
 * What a backing is called, and the names of its files' versions.
 *
 * Each tier has a key that stands for the tree, and a name is the keyed hash of a path and a
 * version. So the names of two trees have nothing to do with each other.
 */
#ifndef CREMAFS_TIER_NAMING_H
#define CREMAFS_TIER_NAMING_H

#include "tier/tiers.h"

enum {
    NAMING_KEY_BYTES = 32
};

struct tier_naming {
    uint64_t page_bytes;
    uint8_t keys[TIER_KINDS][NAMING_KEY_BYTES];
    uint8_t default_tree[NAMING_KEY_BYTES]; /* stands in for a missing shared_name */
    bool is_host_local;                     /* default_tree includes this host's name */
    bool has_stable_inodes;                 /* a file keeps its number over a remount */
    bool has_stable_births;
    uint64_t numbering; /* mounts that agree on this give one file the same inode number */
};

/* Makes all but the shared tier's key. The disk tier's depends on the backing alone. */
void naming_init(struct tier_naming *naming, const struct backing *backing, uint64_t page_bytes);
/* `tree_name` may be NULL. */
void naming_set_shared_key(struct tier_naming *naming, const uint8_t secret[NAMING_KEY_BYTES],
                           const char *tree_name);
/* Whether the file will have the same inode number after a remount. */
bool naming_trusts_inode(const struct tier_naming *naming, const struct status *status);
void naming_name(const struct tier_naming *naming, const char *path, size_t path_bytes,
                 const struct status *status, bool with_inode, struct tier_name *name);

/* As server:/export, user@server:folder and //server/share do, unless that is this host. */
bool source_names_a_server(const char *source);

#endif
