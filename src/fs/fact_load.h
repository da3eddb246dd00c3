/* Gets facts from the backing: when they are missing, and in the background when they age. */
#ifndef CREMAFS_FS_FACT_LOAD_H
#define CREMAFS_FS_FACT_LOAD_H

#include "fs/fact.h"

#define ACL_PREFIX "system.posix_acl_"

/* Asks the backing, and remembers the answer. Gives a reference. May block. */
int fact_load(struct fs *fs, struct node *node, enum fact_kind kind, const char *name,
              struct fact **fact);
/* Returns a reference to a fact that has not expired, or NULL. Counts as a hit or a miss. */
struct fact *fact_recall(struct fs *fs, uint64_t node_id, enum fact_kind kind, const char *name);

#endif
