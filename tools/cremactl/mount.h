/* Finds the cremafs mount that a path is in, and talks to its daemon. For any thread. */
#ifndef CREMACTL_MOUNT_H
#define CREMACTL_MOUNT_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/stat.h>

/* Errors of our own, negated like errno values and beyond all of them. */
enum {
    ENOTCREMA = 4096,
    ENOTOP, /* only a folder of the mount is visible, so .crema is not */
    ENOTABLE,
    EGONE,
    ENOTFILE,
    EBUDGET
};

/* It holds no descriptor, so it never keeps the mount busy. */
struct mount {
    struct mount *next;
    dev_t device;
    bool is_cremafs;
    uid_t owner;
    char *top; /* NULL with ENOTOP */
    char *backing;
};

/* Asks no filesystem for fresh attributes, so that it does not wait for a hung backing. */
int statx_cached(int folder_fd, const char *name, int flags, struct statx *attributes);
dev_t device_of(const struct statx *attributes);

/* The same device always gives the same mount, which lives until mounts_forget. */
int mount_of_device(dev_t device, const struct mount **mount);
/* For a MOUNT operand. Returns NULL after complaining. */
const struct mount *mount_named(const char *path);
/* Every mount that was asked for so far, linked by `next`. Not while threads may add one. */
const struct mount *mounts_known(void);
void mounts_forget(void);

/* Opens a file in .crema, or with "" that folder. */
int mount_open_control(const struct mount *mount, const char *name);
/* One of the ioctls that concern the whole mount. */
int mount_ioctl(const struct mount *mount, unsigned long command, void *argument);

/* Only to tell the daemon's EPERM from the backing's: the daemon makes the real check. */
bool mount_is_ours(const struct mount *mount);
/* The message for a negative error. `mount` may be NULL. */
const char *mount_explain(const struct mount *mount, int error);
/* Returns false. */
bool mount_complain(const struct mount *mount, int error);

#endif
