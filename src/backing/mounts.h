/* What the kernel's mount table says about a filesystem. Asking never waits for a server. */
#ifndef CREMAFS_BACKING_MOUNTS_H
#define CREMAFS_BACKING_MOUNTS_H

#include <limits.h>
#include <stdbool.h>

#define MOUNT_TABLE "/proc/self/mountinfo"

struct mount_facts {
    int id;
    char point[PATH_MAX];
    char type[64];
    bool read_only, nosuid, nodev, noexec;
    bool is_fuse, is_overlay;
    bool is_network;     /* it may stamp a write when it sends it, later than the call */
    bool names_identify; /* inode numbers are handed out per name, and shift */
};

/* The mount that holds `fd`. Gives -ENOENT once that has been unmounted. */
int mounts_describe(int fd, struct mount_facts *facts);
/* Calls `visit` for each mount strictly below the absolute `path`. */
void mounts_visit_below(const char *path, void (*visit)(const struct mount_facts *, void *context),
                        void *context);

#endif
