/* Checks the open files, the loans and the tree from scratch, for tests. */
#ifndef CREMAFS_OPEN_INVARIANTS_H
#define CREMAFS_OPEN_INVARIANTS_H

#include "open/contents.h"

/* Returns the first that is broken, or NULL. Slow, and holds up every request meanwhile. */
const char *open_files_find_violation(struct open_files *files);

#endif
