/*
 * Shared descriptors of the backing.
 *
 * close() can wait for a server, so the last reference hands it to a worker, and any thread may
 * drop one.
 */
#ifndef CREMAFS_BACKING_DESCRIPTOR_H
#define CREMAFS_BACKING_DESCRIPTOR_H

#include <stdatomic.h>

#include "base/workers.h"

struct closer {
    struct workers *workers;
    pthread_mutex_t lock;
    pthread_cond_t closed;
    struct list retired; /* oldest first */
};

struct descriptor {
    int fd;
    uint64_t opened_ns;
    atomic_uint references;
    struct closer *closer;
    struct job close_job;
    struct list retired_link; /* guarded by the closer's lock, as is retired_ns */
    uint64_t retired_ns;
};

void closer_init(struct closer *closer, struct workers *workers);
/* Waits, a second at most, until every descriptor retired so far is closed. */
void closer_await(struct closer *closer);

/* Takes over `fd`, also when it fails. A negative `fd` is an errno, which is passed on. */
int descriptor_adopt(struct closer *closer, int fd, struct descriptor **descriptor);
/* These three accept NULL. */
struct descriptor *descriptor_get(struct descriptor *descriptor);
void descriptor_put(struct descriptor *descriptor);
/* The owner's put: only calls in flight still hold it, so closer_await may wait for it. */
void descriptor_retire(struct descriptor *descriptor);
/* Collects the write errors that NFS and sshfs report only at close. */
int descriptor_flush(const struct descriptor *descriptor);

/* A path that leads to the very inode that `fd` holds, for calls that refuse O_PATH. */
struct fd_path {
    char text[32];
};
struct fd_path fd_path(int fd);
/* Opens the inode behind `fd` anew. Returns a descriptor number or a negative errno. */
int fd_reopen(int fd, int flags);

/* A system call's result, with -1 turned into the negative errno. */
int or_errno(long result);

#endif
