/* What the kernel's mount table says about a filesystem. Asking never waits for a server. */
#ifndef CREMAFS_BACKING_MOUNTS_H
#define CREMAFS_BACKING_MOUNTS_H

#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#define MOUNT_TABLE "/proc/self/mountinfo"

struct mount_info {
    int id;
    dev_t device;
    char point[PATH_MAX];
    char root_name[NAME_MAX + 1]; /* of the folder that a bind mount shows; else empty */
    char type[64], source[64];    /* the second may be cut short */
    bool read_only, nosuid, nodev, noexec;
    bool nordirplus; /* an NFS client that cannot be made to list with attributes */
    bool nocto;      /* one that lists a folder from its cache, without asking the server */
    bool is_private; /* a FUSE mount that lets only one user in */
};

/* Returns the id of the mount that holds `fd`, or a negative errno. */
int mount_id_of(int fd);
/* The mount that holds `fd`. Gives -ENOENT once that has been unmounted. */
int mounts_describe(int fd, struct mount_info *info);
/* Calls `visit` for each mount in a mountinfo file. */
int mounts_visit(const char *path, void (*visit)(const struct mount_info *, void *context),
                 void *context);
/* Whether it is mounted strictly below the absolute `path`. */
bool mount_is_below(const struct mount_info *mount, const char *path);
/* Whether it is mounted on that path, or above it. */
bool mount_is_over(const struct mount_info *mount, const char *path);
bool mount_is_fuse(const struct mount_info *mount);

#endif
