/* Decides which node a name in the backing leads to, and remembers that, ENOENT included. */
#ifndef CREMAFS_CHECK_LOOKUP_H
#define CREMAFS_CHECK_LOOKUP_H

#include "check/checker.h"
#include "kernel/reply.h"

/* These three may block. With `orphan`, a regular file is opened too, if it can be: see retry.h. */
int name_find(struct checker *checker, struct node *parent, const char *name, struct found *found,
              struct orphan *orphan);
/* For a name at which a filesystem is mounted. Never asks it, so what it finds has expired. */
bool name_find_mount_point(struct checker *checker, struct node *parent, const char *name,
                           struct found *found);
/* For a name that we have just made, in a directory that is resolved. */
int name_look_up(struct checker *checker, struct node *parent, int parent_fd, const char *name,
                 bool is_new_file, struct found *found);
/* The same, for a caller that has the stat already. */
int name_bind(struct checker *checker, struct node *parent, const char *name,
              const struct status *status, struct found *found);

/* Makes the next look-up ask the backing. */
void name_expire(struct checker *checker, struct node *parent, const char *name);
/*
 * After our change to a name, sees to its spellings in another case, which the backing may take for
 * the same. `old` is the node that the name has ceased to lead to, or NULL.
 */
void name_expire_aliases(struct checker *checker, struct node *parent, const char *name,
                         const struct node *old);
/* After our change to a file. Where numbers follow names, each spelling has a node of its own. */
void node_expire_aliases(struct checker *checker, const struct node *node);

#endif
