/*
 * The backing directory: its top, which is held open, and the filesystems at and below it.
 *
 * The top follows a folder that takes its place, and a filesystem that is mounted over it. When its
 * own is unmounted the backing is "away", and every call gives ENOTCONN rather than a view of the
 * bare mount point.
 */
#ifndef CREMAFS_BACKING_BACKING_H
#define CREMAFS_BACKING_BACKING_H

#include "backing/descriptor.h"
#include "backing/status.h"
#include "backing/submounts.h"

struct backing {
    char *path;              /* absolute, without symlinks */
    struct mount_info mount; /* changed by backing_review; nosuid and nodev cover submounts too */
    atomic_bool is_path_missing; /* at the last review */
    dev_t view_device;           /* of our own mount, which is never entered */
    bool has_other_users;        /* allow_other */
    bool must_be_local;          /* they may not use a remote filesystem */
    struct closer closer;
    _Atomic dev_t device;
    const struct traits *_Atomic traits;
    struct submounts submounts;
    _Atomic uint64_t awaited_probe; /* see backing_hears_probe */

    struct lock lock;       /* a leaf; guards the rest */
    struct descriptor *top; /* NULL while away */
};

enum remount {
    REMOUNT_NONE,
    REMOUNT_SAME,  /* the filesystem is back, with the same files */
    REMOUNT_OTHER, /* another one is there now */
};

int backing_open(const char *path, struct backing **backing);
/*
 * Goes on where another daemon left off, without a call to the backing. Takes over `top_fd`, which
 * is negative while it is away.
 */
int backing_resume(const char *path, int top_fd, const struct mount_info *mount, dev_t device,
                   const struct traits *traits, struct backing **backing);
/* Accepts NULL. Every other descriptor must have been put. */
void backing_close(struct backing *backing);
/* Returns a reference to an O_PATH descriptor, or NULL while away. */
struct descriptor *backing_top(struct backing *backing);
/* `device` is as in a status. */
const struct traits *backing_traits_of(struct backing *backing, dev_t device);

/* Asks the server, past the attribute cache of the backing's own client. */
int backing_stat(struct backing *backing, int fd, struct status *status);
/* For attributes that a listing or a change brought at that time. Asks only if the client must. */
int backing_stat_since(struct backing *backing, int fd, uint64_t renewed_ns, struct status *status);
/* Never asks a server, so only the identity can be relied on. Our own mount gives ELOOP. */
int backing_identify(struct backing *backing, int fd, struct status *status);
/* Prepares a file that was opened with `flags`, and wraps it as descriptor_adopt does. */
int backing_adopt_file(struct backing *backing, int fd, int flags, const struct traits *traits,
                       struct descriptor **descriptor);

bool backing_is_away(struct backing *backing);
/* Whether an error says that the server cannot be reached, rather than what it thinks. */
bool backing_is_outage(int error);
/* Follows a change of the mount table. It may block; call it from one thread at a time. */
enum remount backing_review(struct backing *backing);
/* Whether a look-up in our own mount is one that the review made in a filesystem built on it. */
bool backing_hears_probe(struct backing *backing, const char *name);
/*
 * Takes the folder that is at the path now as the top, and returns whether that is another. Without
 * `asks`, only if the old one is known to be removed. May block.
 */
bool backing_renew_top(struct backing *backing, bool asks);

#endif
