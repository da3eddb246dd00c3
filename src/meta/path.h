/* A node's path below the top, by the name that was confirmed last. */
#ifndef CREMAFS_META_PATH_H
#define CREMAFS_META_PATH_H

#include "base/quota.h"
#include "meta/tree.h"

struct path {
    char *text; /* to be freed; empty for the top */
    size_t bytes, name_count;
};

/* Each name is followed by `separator`, but the last by a NUL. Gives -ENOENT or -ENOMEM. */
int path_make(const struct tree *tree, const struct node *node, char separator, struct path *path);
/* The path below `top`, to be freed; or NULL. */
char *path_below(const struct tree *tree, const struct node *node, const char *top);

/* By the node's index, which no other has meanwhile. Never 0. */
static inline uint32_t quota_id(uint64_t node_id)
{
    return node_id == ROOT_ID ? 1 : (uint32_t)node_id + 2;
}

/* For work on the node itself. Of a deeper one it has the topmost folders, and its own. */
struct quota_path path_for_quota(const struct node *node);
/* For a look-up of a name in the folder. */
struct quota_path path_of_name_for_quota(const struct node *folder, const char *name);

#endif
