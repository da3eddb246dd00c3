/*
 * POSIX locks, taken in the backing as open-file-description locks on the programs' own
 * descriptors.
 *
 * A lock belongs to an owner, and an owner is not a descriptor: a process may lock through several,
 * and after a fork several processes lock through one. So each handle records whose ranges its
 * descriptor holds. An owner's locks stay on one descriptor where they can, and conflicts between
 * owners on one descriptor, which the backing cannot see, are found in the records.
 *
 * All but the first may block, and need a handle that has its own descriptor.
 */
#ifndef CREMAFS_OPEN_RANGE_LOCK_H
#define CREMAFS_OPEN_RANGE_LOCK_H

#include "open/handle.h"

/* Guarded by the lock of open files, and changed only by the thread that has set is_locking. */
struct lock_range {
    struct list link; /* first, since handle_put frees the range by it */
    uint64_t owner, start, end;
    pid_t pid;
    short type;
    bool is_pending; /* its owner waits for it in the backing */
};

bool range_lock_is_owner(struct contents *contents, uint64_t owner);
/* Even with `waits` it can give -EAGAIN, for a conflict that the backing cannot wait for. */
int range_lock_set(struct handle *handle, uint64_t owner, const struct flock *wanted, bool waits);
/* As F_GETLK. */
int range_lock_test(struct handle *handle, uint64_t owner, struct flock *wanted);

#endif
