/* A file or folder in a mount, and the ioctls on it. */
#ifndef CREMACTL_TARGET_H
#define CREMACTL_TARGET_H

#include "base/ioctls.h"
#include "mount.h"

/* The daemon's answer about a file, or a sum of such. */
struct residency_counts {
    uint64_t file_count, size_bytes;
    uint64_t resident_bytes, pinned_bytes, kernel_bytes, disk_bytes;
};

enum target_kind {
    TARGET_NAMED,   /* on the command line, or in a list of exact names; not yet looked at */
    TARGET_LISTED,  /* by a line of a list; not yet looked at */
    TARGET_FOUND,   /* in a folder; not yet looked at */
    TARGET_SKIPPED, /* failed, gone, or neither a regular file nor a folder of the mount */
    TARGET_FILE,
    TARGET_FOLDER,
};

struct target {
    enum target_kind kind;
    const struct mount *mount;
    char *real_path;         /* without symlinks: a folder's own, or a named file's folder's */
    const char *folder_path; /* where ioctls are made: its real_path, or its parent's */
    const char *name;        /* in that folder; "" for a folder */
    uint64_t inode;
    bool is_repeat; /* another name of a file that is already counted */
    uint64_t flags; /* of enum control_flags */
    struct residency_counts residency;
    bool is_newly_pinned;
    _Atomic bool has_failed;
    _Atomic bool keeps_changing;
    char path[]; /* as the user would write it */
};

/* Each thread keeps the last folder open. Start with one zeroed. */
struct last_folder {
    const char *folder_path;
    int fd;
};

/* `name` may be NULL. Returns NULL without memory. */
struct target *target_create(const char *path, const char *name, enum target_kind kind);
void target_destroy(struct target *target);

/* Gives a descriptor of the target's folder, which the cache owns. */
int dirfd_cache_get(struct last_folder *dirfds, const struct target *target);
void dirfd_cache_close(struct last_folder *dirfds);

/* Makes an ioctl, and keeps the answer in `residency` and `flags`. */
int target_ask(struct target *target, struct last_folder *dirfds, unsigned long command);
/* Several threads may warm one target at once. Sets `keeps_changing`. */
int target_warm(struct target *target, struct last_folder *dirfds, uint64_t offset,
                uint64_t length);

void residency_add(struct residency_counts *sum, const struct residency_counts *part);

#endif
