/* A node's path below the top, by the name that was confirmed last. */
#ifndef CREMAFS_META_PATH_H
#define CREMAFS_META_PATH_H

#include "meta/tree.h"

struct path {
    char *text; /* to be freed; empty for the top */
    size_t bytes, name_count;
};

/* Each name is followed by `separator`, but the last by a NUL. Gives -ENOENT or -ENOMEM. */
int path_make(const struct tree *tree, const struct node *node, char separator, struct path *path);
/* The path below `top`, to be freed; or NULL. */
char *path_below(const struct tree *tree, const struct node *node, const char *top);

#endif
