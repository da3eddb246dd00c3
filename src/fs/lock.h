/*
 * The owners of POSIX locks. To the backing we are one process, so each owner gets a descriptor of
 * its own, and holds its locks there as open-file-description locks.
 */
#ifndef CREMAFS_FS_LOCK_H
#define CREMAFS_FS_LOCK_H

#include <fcntl.h>

#include "fs/contents.h"
#include "fs/handle.h"

bool locks_has_owner(struct contents *contents, uint64_t owner_id);
/* Gives a reference to the owner's descriptor, which it opens if need be. May block. */
int locks_descriptor(struct handle *handle, uint64_t owner_id, pid_t pid,
                     struct descriptor **descriptor);
/* The process that holds this lock through our mount, or 0. May block. */
pid_t locks_find_holder(struct contents *contents, const struct flock *held);
/* Unlocks all that the owner holds. May block. */
void locks_release_owner(struct contents *contents, uint64_t owner_id);
/* No flush names the owner of a program's own OFD lock. Needs the tree's lock. */
void locks_release_handle(struct contents *contents, const struct handle *handle);

#endif
