/* Makes attributes look like those of poorer filesystems: coarse or skewed times, odd inodes. */
#ifndef SLOWFS_DISGUISE_H
#define SLOWFS_DISGUISE_H

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <sys/stat.h>

enum {
    MAX_ALIASES = 64
};

/* Only the control thread changes it. An alias is filled in before `alias_count` takes it in. */
struct disguise {
    atomic_bool whole_seconds;
    atomic_long skew_s;
    atomic_ulong ctime_ns; /* 0 shows the real one */
    atomic_ulong shifts;
    atomic_size_t alias_count;
    struct {
        ino_t real, shown;
    } aliases[MAX_ALIASES];
};

int disguise_add_alias(struct disguise *disguise, ino_t real, ino_t shown);
ino_t disguise_inode(const struct disguise *disguise, ino_t real);
void disguise_attributes(const struct disguise *disguise, struct stat *attributes);

#endif
