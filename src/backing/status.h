/* What one stat of the backing said, and what can be concluded from it. */
#ifndef CREMAFS_BACKING_STATUS_H
#define CREMAFS_BACKING_STATUS_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

#include "backing/traits.h"

/* struct stat at the widths that the kernel has, since each node keeps one. */
struct __attribute__((packed, aligned(2))) narrow_stat {
    struct timespec st_atim, st_mtim, st_ctim;
    uint64_t st_ino;
    int64_t st_size, st_blocks;
    uint32_t st_dev, st_rdev, st_nlink, st_uid, st_gid, st_blksize;
    uint16_t st_mode;
};

struct status {
    struct narrow_stat stat;      /* st_dev is 0 for the device that holds the backing's top */
    bool has_lasting_handle : 1;  /* a FUSE file gets a new one when its kernel has forgotten it */
    bool is_numbered_by_name : 1; /* its inode number stays when another file takes the name */
    bool is_numbered_by_client : 1; /* so the next mount may give it another number */
    bool is_automount : 1;          /* a folder that may turn into a mount when it is entered */
    uint32_t handle_hash;   /* of its NFS-style file handle; 0 where the backing gives none */
    uint64_t birth_wall_ns; /* 0 where the backing keeps none */
    const struct traits *traits;
    uint64_t asked_ns; /* when the call began: the answer is at least this new */
};

/* Changes that are closer together than this can carry one time stamp. */
uint64_t status_granularity_ns(const struct status *status);
bool status_has_whole_seconds(const struct status *status);
/* The later of mtime and ctime, for backings that do not keep ctime. */
uint64_t status_changed_wall_ns(const struct status *status);
/* Whether only size and mtime tell this version from another: no inode number or ctime would. */
bool status_rests_on_mtime(const struct status *status);
/* Nobody seems to be writing the file. */
bool status_is_long_unchanged(const struct status *status);
/* Size, mtime and ctime agree. */
bool status_same_version(const struct status *a, const struct status *b);
/* Whether a birth time or a file handle shows that these are two files, whatever their numbers. */
bool status_shows_inode_reuse(const struct status *a, const struct status *b);
/* Whether a new file with this one's inode number would pass for an edit, with no suspicion. */
bool status_hides_inode_reuse(const struct status *status);
/* Device, inode number and type agree, and nothing shows that the number was reused. */
bool status_same_inode(const struct status *a, const struct status *b);

#endif
