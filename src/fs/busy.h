/*
 * Names that the kernel uses without telling us, and must not be asked to drop: that would detach
 * a mount on one, and make getcwd() fail in a process that works in one.
 */
#ifndef CREMAFS_FS_BUSY_H
#define CREMAFS_FS_BUSY_H

#include "fs/state.h"

enum {
    BUSY_BITS = 1 << 16
};

/*
 * A bit is set for the inode of each working or root directory, and for the last name of each mount
 * point. A name that shares a bit by chance is spared until the next survey, which has a new seed.
 */
struct busy {
    uint64_t seed;
    uint8_t bits[BUSY_BITS / CHAR_BIT];
};

/* Looks through /proc, and never sends a request to a filesystem. */
void busy_survey(struct busy *busy, const struct fs *fs);
/* For an entry that has a node. Needs the tree's lock. */
bool busy_includes(const struct busy *busy, const struct fs *fs, const struct entry *entry);

#endif
