/* Checks the tree's invariants, which docs/architecture.md lists, from scratch. For tests. */
#ifndef CREMAFS_META_INVARIANTS_H
#define CREMAFS_META_INVARIANTS_H

#include "meta/tree.h"

const char *tree_find_violation(const struct tree *tree);

#endif
