/*
 * The filesystems that are mounted below the backing's path, and whether one covers it.
 *
 * An automount comes in the middle of a call, so each question first asks the kernel whether the
 * mount table has changed. None waits for a server.
 */
#ifndef CREMAFS_BACKING_SUBMOUNTS_H
#define CREMAFS_BACKING_SUBMOUNTS_H

#include "backing/traits.h"
#include "base/lock.h"

struct submount {
    int mount_id;
    dev_t device;
    const struct traits *traits;
    bool is_private;     /* see struct mount_info */
    bool wants_probe;    /* a FUSE client whose kind is still to be found out */
    uint64_t point_hash; /* 0 for a bind mount, which may be of a file */
};

struct submounts {
    const char *path;
    int table_fd;

    struct lock lock; /* a leaf; guards the rest */
    bool is_current;
    int top_mount_id;
    bool is_path_covered; /* by a later mount than the top's, such as our own */
    size_t count;
    struct submount *each;
};

/* `path` must outlive them. */
int submounts_init(struct submounts *submounts, const char *path);
/* Also accepts zeroed ones. */
void submounts_free(struct submounts *submounts);
void submounts_set_top(struct submounts *submounts, int mount_id);

/* By its mount's id, or else by its device. Gives -ENOENT if it is not below the path. */
int submounts_find(struct submounts *submounts, int mount_id, dev_t device, struct submount *found);
/* The filesystem whose top folder is at this path below the backing's. */
bool submounts_find_at(struct submounts *submounts, const char *path, struct submount *found);
/* Keeps what a probe has found. */
void submounts_set_traits(struct submounts *submounts, int mount_id, const struct traits *traits);
/* Whether opening the path stays on the top's mount. */
bool submounts_leave_path_free(struct submounts *submounts);

#endif
