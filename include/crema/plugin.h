/*
 * Plug-ins for cremafs's writer hook: cremafs -o writer=PLUGIN.so,writer_arg=TEXT.
 *
 * A plug-in is a shared object that defines `crema_plugin`. It needs this header and no library. It
 * is asked before each change that the mount makes to the backing directory, and told the outcome.
 *
 * Both calls for one change come on one thread, while the program that made it waits. Changes to
 * one file come one at a time, in the order in which the backing gets them; those to different
 * files come side by side. A hook may block, but must not use the mount. It runs as the daemon's
 * user, on a stack of 512 KiB, with any umask.
 *
 * Within one version, structs only grow at their ends, and enums and flags only gain members.
 */
#ifndef CREMA_PLUGIN_H
#define CREMA_PLUGIN_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CREMA_PLUGIN_VERSION 1

/* Beside each stand the fields that it sets, apart from `path` and the caller's. */
enum crema_op_kind {
    CREMA_OP_WRITE = 1,    /* inode, offset, size, data; flags: CREMA_WRITE_* */
    CREMA_OP_ALLOCATE,     /* inode, offset, size; flags: fallocate(2)'s mode */
    CREMA_OP_ATTRIBUTES,   /* inode; flags: CREMA_SET_*. Truncation is one of these */
    CREMA_OP_SET_XATTR,    /* inode, name, size, data; flags: setxattr(2)'s */
    CREMA_OP_REMOVE_XATTR, /* inode, name */
    CREMA_OP_CREATE,       /* mode, device: a regular file, FIFO, socket or device */
    CREMA_OP_MKDIR,        /* mode */
    CREMA_OP_SYMLINK,      /* name: the target */
    CREMA_OP_LINK,         /* inode, new_path */
    CREMA_OP_RENAME,       /* inode, new_path; flags: renameat2(2)'s */
    CREMA_OP_UNLINK,       /* inode */
    CREMA_OP_RMDIR,        /* inode */
};

enum {
    CREMA_WRITE_APPEND = 1 << 0, /* until the outcome, `offset` is the end as last seen */
    CREMA_WRITE_MAPPED = 1 << 1, /* write-back of a shared mapping; the caller is unknown */
};

/* One change can set several. They are applied in this order. */
enum {
    CREMA_SET_OWNER = 1 << 0, /* owner */
    CREMA_SET_GROUP = 1 << 1, /* group */
    CREMA_SET_MODE = 1 << 2,  /* mode */
    CREMA_SET_SIZE = 1 << 3,  /* size */
    CREMA_SET_ATIME = 1 << 4, /* atime */
    CREMA_SET_MTIME = 1 << 5, /* mtime */
};

struct crema_time {
    int64_t seconds;
    int64_t nanoseconds; /* UTIME_NOW for the backing's own clock */
};

/*
 * One change. It and all that it points to last until the hook returns. Fields that do not apply
 * are zero.
 */
struct crema_op {
    uint32_t struct_size;
    uint32_t kind; /* an enum crema_op_kind; let those that you do not know pass */
    /* From the top, as in "a/b"; "." is the top. NULL for an open file with no known name left. */
    const char *path;
    const char *new_path;
    const char *name;
    const void *data;
    uint64_t inode; /* as stat shows it through the mount */
    uint64_t offset, size;
    uint64_t device;
    struct crema_time atime, mtime;
    uint32_t flags;
    uint32_t mode; /* of a new file: its type and its permissions, less the caller's umask */
    uint32_t owner, group;
    uint32_t caller_uid, caller_gid, caller_thread;
};

/* It and its strings last until `stop` returns. */
struct crema_plugin_setup {
    uint32_t struct_size;
    const char *argument; /* writer_arg, or "" */
    const char *backing, *mount_point;
    /* Writes one line to the daemon's log, from any thread. */
    void (*log)(const char *message);
};

/* Any of the functions may be NULL. */
struct crema_plugin {
    uint32_t version;     /* CREMA_PLUGIN_VERSION */
    uint32_t struct_size; /* sizeof(struct crema_plugin) */

    /* Runs before the mount, which a negative errno prevents. The others get `*state`. */
    int (*start)(const struct crema_plugin_setup *setup, void **state);
    /*
     * Returns 0, or a negative errno with which the program's call fails, having changed nothing.
     */
    int (*before)(void *state, const struct crema_op *op);
    /*
     * Follows each `before` that returned 0. `error` is 0 or the backing's negative errno. A change
     * can fail halfway, so `op` now says what was done: a write's `offset` and `size` are
     * those of the bytes stored, and the `flags` of CREMA_OP_ATTRIBUTES are those that were
     * applied.
     */
    void (*after)(void *state, const struct crema_op *op, int error);
    /* Runs after the last change, unless the daemon is killed or a change is stuck. */
    void (*stop)(void *state);
};

__attribute__((visibility("default"))) extern const struct crema_plugin crema_plugin;

#ifdef __cplusplus
}
#endif

#endif
