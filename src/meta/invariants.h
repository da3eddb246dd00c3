/*
 * Checks the tree's structure from scratch, for tests. docs/architecture.md lists the
 * invariants.
 */
#ifndef CREMAFS_META_INVARIANTS_H
#define CREMAFS_META_INVARIANTS_H

#include "meta/tree.h"

const char *tree_find_violation(const struct tree *tree);

#endif
