/* Decides which node a name in the backing leads to. */
#ifndef CREMAFS_FS_NAMES_H
#define CREMAFS_FS_NAMES_H

#include "fs/reply.h"

/* Asks the backing, through a pinned directory, and remembers the answer, ENOENT included. */
int name_look_up(struct fs *fs, struct node *parent, int parent_fd, const char *name,
                 struct found *found);
/* The same for a query, which may take a shortcut to the directory. */
int name_find(struct fs *fs, struct node *parent, const char *name, struct found *found);
/* The same, for a caller that has the stat already. */
int name_bind(struct fs *fs, struct node *parent, const char *name, const struct status *status,
              struct found *found);
/* Makes the next look-up ask the backing. */
void name_expire(struct fs *fs, const struct node *parent, const char *name);

/* These two need the tree's lock. */
/* The worse of the name's and its node's. Accepts NULL. */
enum freshness entry_freshness(const struct fs *fs, const struct entry *entry);
/* Starts a look-up in the background, unless one is under way. */
void entry_refresh(struct fs *fs, struct entry *entry);

#endif
