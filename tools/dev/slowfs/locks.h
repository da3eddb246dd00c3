/* Forwards POSIX locks to the source: each owner of locks on a file gets a descriptor there. */
#ifndef SLOWFS_LOCKS_H
#define SLOWFS_LOCKS_H

#include "nodes.h"

struct lock_owner {
    const struct slow_node *node;
    uint64_t id;
    int file_fd; /* the open file that it first locked through */
};

struct locks {
    pthread_mutex_t lock;
    struct holder *holders; /* guarded by `lock` */
};

/* Runs F_OFD_GETLK or F_OFD_SETLK for the owner. Never waits. */
int locks_apply(struct locks *locks, const struct lock_owner *owner, int command,
                struct flock *range);

/* At close: drops the owner's locks on the file. */
void locks_drop_owner(struct locks *locks, const struct lock_owner *owner);

/* At the last close: the kernel sends no other word for locks that the open file itself owns. */
void locks_drop_file(struct locks *locks, int file_fd);

#endif
