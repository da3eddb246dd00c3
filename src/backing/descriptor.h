/*
 * Counted descriptors of the backing, and the calls that are made on them.
 *
 * close() can wait for a server, so the last reference hands it to a worker, and any thread may
 * drop one.
 */
#ifndef CREMAFS_BACKING_DESCRIPTOR_H
#define CREMAFS_BACKING_DESCRIPTOR_H

#include <fcntl.h>

#include "backing/read_queue.h"
#include "backing/traits.h"
#include "base/workers.h"

/* A close that has taken longer is not waited for, nor counted. */
#define LONGEST_CLOSE_NS (10 * SECOND_NS)

struct closer {
    struct workers *workers;
    pthread_mutex_t lock;
    pthread_cond_t closed;
    struct list retired; /* oldest first */
    unsigned retired_count, most_retired;
};

struct descriptor {
    int fd;
    int holder_fd; /* to an earlier daemon that still has a copy (see restart/holder.h), or 0 */
    const struct traits *traits; /* NULL for a folder */
    uint64_t node_id;            /* of an open file; else 0, as is the next */
    struct quota_path path;
    _Atomic uint64_t answered_ns; /* when a read last ended */
    struct read_queue reads;
    atomic_int flags;                      /* as they are now; changed under reads.lock */
    atomic_bool has_flock, has_range_lock; /* at some time */
    atomic_uint references;
    struct closer *closer;
    struct job close_job;
    struct list retired_link; /* guarded by the closer's lock, as is retired_ns */
    uint64_t retired_ns;
};

void closer_init(struct closer *closer, struct workers *workers);
void closer_tick(struct closer *closer);
/*
 * Waits until the descriptors retired so far are closed: those of the node, and those below the
 * folder of a quota_path unless that is 0. The others too, since a file may have moved, but only
 * until they have stalled.
 */
void closer_await(struct closer *closer, uint64_t node_id, uint32_t folder);
/* Whether every descriptor that was retired by this time is closed. */
bool closer_has_closed(struct closer *closer, uint64_t time_ns);
/*
 * While too many are unclosed, waits for the newest close, or opens could outrun closes into
 * EMFILE. One that has stalled is not waited for.
 */
void closer_throttle(struct closer *closer);

/* Takes over `fd`, also when it fails. A negative `fd` is an errno, which is passed on. */
int descriptor_adopt(struct closer *closer, int fd, struct descriptor **descriptor);
/* These three accept NULL. */
struct descriptor *descriptor_get(struct descriptor *descriptor);
void descriptor_put(struct descriptor *descriptor);
/* The owner's put: only calls in flight still hold it, so closer_await may wait for it. */
void descriptor_retire(struct descriptor *descriptor);
/* Closes it in the background, and leaves its locks to the daemon that has a copy of it. */
void descriptor_abandon(struct descriptor *descriptor);
/* Blocks until the holder has closed its copy too. */
void close_with_holder(int fd, int holder_fd);

/* The rest may block. Each returns a negative errno, or else what its system call does. */

/* Goes on after a short read. Keeps the backing's page cache out of it where that may be stale. */
int descriptor_read(struct descriptor *descriptor, char *buffer, size_t size, uint64_t offset);
/* Returns once the backing has answered for this part of the file, whether well or not. */
void descriptor_probe(struct descriptor *descriptor, uint64_t offset);
/* Appends must not overlap other writes. After one, `*offset` is where the data landed. */
int descriptor_write(struct descriptor *descriptor, const char *data, size_t size, uint64_t *offset,
                     bool appends);
int descriptor_truncate(const struct descriptor *descriptor, uint64_t size);
int descriptor_allocate(const struct descriptor *descriptor, int mode, uint64_t offset,
                        uint64_t length);
int descriptor_seek(const struct descriptor *descriptor, off_t *offset, int whence);
int descriptor_sync(const struct descriptor *descriptor, bool data_only);
/* Collects the write errors that NFS and sshfs report only at close. */
int descriptor_flush(const struct descriptor *descriptor);
int descriptor_flock(struct descriptor *descriptor, int operation);
/* `command` is one of F_OFD_*. */
int descriptor_lock_range(struct descriptor *descriptor, int command, struct flock *range);

/* A path that leads to the very inode that `fd` holds, for calls that refuse O_PATH. */
struct fd_path {
    char text[32];
};
struct fd_path fd_path(int fd);

/* A system call's result, with -1 turned into the negative errno. */
int or_errno(long result);

#endif
