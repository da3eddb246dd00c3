/* A node's path below the top, by the name that was confirmed last. Needs the tree's lock. */
#ifndef CREMAFS_FS_PATH_H
#define CREMAFS_FS_PATH_H

#include "fs/tree.h"

struct path {
    char *text; /* to be freed; empty for the top */
    size_t bytes, name_count;
};

/* Each name is followed by `separator`, but the last by a NUL. Gives -ENOENT or -ENOMEM. */
int path_make(const struct tree *tree, const struct node *node, char separator, struct path *path);

#endif
