/*
 * Finds a node in the backing, for the length of one operation.
 *
 * No descriptor is kept for a node that is not open. It is reached by its names from the top, and
 * what is found there must be the same file. If it is not, the answer is ESTALE, on which the
 * kernel looks the path up afresh. Everything here may block.
 */
#ifndef CREMAFS_FS_PIN_H
#define CREMAFS_FS_PIN_H

#include "fs/state.h"

struct pin {
    int fd; /* may be O_PATH */
    struct descriptor *shared;
};

/* With `status`, it also asks the backing for the attributes. Release it only after success. */
int pin_node(struct fs *fs, struct node *node, struct pin *pin, struct status *status);
void pin_release(struct pin *pin);
/* Both open a regular file. The first releases the pin. */
int pin_open(struct fs *fs, struct pin *pin, int flags, struct descriptor **descriptor);
int node_open(struct fs *fs, struct node *node, int flags, struct descriptor **descriptor);

/* The node's path below `top`, to be freed, or NULL. Needs the tree's lock. */
char *node_path(struct tree *tree, const struct node *node, const char *top);
/* Whether what was found under one of the node's names is still the node. Needs the tree's lock. */
bool node_matches(const struct fs *fs, const struct node *node, const struct status *status);

#endif
