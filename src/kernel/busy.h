/*
 * Names that the kernel uses without telling us, and must not be asked to drop: that would detach a
 * mount on one, in any namespace, and make getcwd() fail in a process that works in one.
 */
#ifndef CREMAFS_KERNEL_BUSY_H
#define CREMAFS_KERNEL_BUSY_H

#include <limits.h>
#include <sys/types.h>

#include "base/lock.h"

enum {
    BUSY_BITS = 1 << 16
};

/*
 * A bit is set for the inode of each working or root directory, and for the last name of each mount
 * point and of each file or folder that is bind-mounted. A name that shares a bit by chance is
 * spared until the next survey, which has a new seed. Ready when zeroed.
 */
struct busy {
    atomic_bool is_outdated; /* our own mount table has changed since the survey */
    struct lock lock;        /* a leaf; guards the rest */
    uint64_t surveyed_ns, survey_took_ns;
    /* Apart, so that while nothing is bound no removal opens its file by chance. */
    uint8_t in_use[BUSY_BITS / CHAR_BIT], bound[BUSY_BITS / CHAR_BIT];
};

/* Looks through /proc now and then, which is slow but sends no request to a filesystem. */
bool busy_includes(struct busy *busy, dev_t view_device, const char *name, uint64_t inode);
/* Whether a file or folder of this name may be bind-mounted. It looks less often. */
bool busy_is_bound(struct busy *busy, dev_t view_device, const char *name);

#endif
