/*
 * The backing directory: its top, which is held open, and the way down from there.
 *
 * When its filesystem is unmounted the backing is "away", and every call gives ENOTCONN rather
 * than a view of the bare mount point.
 */
#ifndef CREMAFS_BACKING_BACKING_H
#define CREMAFS_BACKING_BACKING_H

#include "backing/descriptor.h"
#include "backing/mounts.h"
#include "backing/status.h"

struct backing {
    char *path;               /* absolute, without symlinks */
    struct mount_facts mount; /* as at start; nosuid and nodev cover the mounts below it too */
    dev_t view_device;        /* of our own mount, which is never entered */
    struct closer closer;
    _Atomic dev_t device;
    _Atomic uint64_t found_ns; /* what was learned or opened before this came from an older mount */

    pthread_mutex_t lock;
    struct descriptor *top; /* guarded by lock; NULL while away */
};

int backing_open(const char *path, struct backing **backing);
/* Accepts NULL. Every other descriptor must have been put. */
void backing_close(struct backing *backing);

/*
 * Follows `count` names, each ended by a NUL, from the top, and never through a symlink.
 * Returns an O_PATH descriptor number or a negative errno.
 */
int backing_walk(struct backing *backing, const char *names, size_t count);
/* One step of a walk. */
int backing_step(int directory_fd, const char *name);

/* Asks the server, past the attribute cache of the backing's own client. */
int backing_stat(const struct backing *backing, int fd, struct status *status);
/* Never asks a server, so only the identity can be relied on. Our own mount gives ELOOP. */
int backing_identify(const struct backing *backing, int fd, struct status *status);
/* Prepares a newly opened file for reading by us alone, and wraps it as descriptor_adopt does. */
int backing_adopt_file(struct backing *backing, int fd, struct descriptor **descriptor);

/* Whether a server or another daemon stands behind it, rather than a local disk. */
bool backing_is_remote(const struct backing *backing);
bool backing_is_away(struct backing *backing);
/* Whether an error says that the server cannot be reached, rather than what it thinks. */
bool backing_is_outage(int error);
/* Notices an unmount, or the return after one. It may block; call it from one thread at a time. */
void backing_review(struct backing *backing);

#endif
