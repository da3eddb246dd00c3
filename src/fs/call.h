/*
 * A call is a request that memory alone cannot answer. It keeps what the request named alive, and
 * makes sure of exactly one reply, even when its caller is killed while the backing hangs.
 *
 * An operation puts a struct call first in a struct with its own arguments.
 */
#ifndef CREMAFS_FS_CALL_H
#define CREMAFS_FS_CALL_H

#include "backing/caller.h"
#include "fs/state.h"

enum call_kind {
    CALL_QUERY,  /* a killed caller is let go, and the call finishes unheard */
    CALL_CHANGE, /* the caller waits, or the kernel would misjudge what has changed */
    CALL_LOCK,   /* any signal interrupts its wait */
};

/* Returned by a call's `run` that sees to call_finish itself, now or later. */
enum {
    CALL_CONTINUES = 1
};

struct call {
    struct job job;
    struct fs *fs;
    struct node *node;
    struct handle *handle; /* or NULL */
    struct caller caller;
    enum call_kind kind;
    uint64_t started_ns;
    /* Returns a negative errno or 0, which is the reply unless it took the request itself. */
    int (*run)(struct call *call);
    /* Optional. Tried on an error, or when the backing is slow; returns true if it replied. */
    bool (*fall_back)(struct call *call, fuse_req_t request);

    /* Guarded by the fs's calls_lock. */
    fuse_req_t request; /* NULL once taken */
    struct list link;
    bool is_waiting; /* for a file lock, in `thread` */
    pthread_t thread;
};

static inline struct fs *fs_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

/* Returns `size` zeroed bytes that start with a call; or NULL, having replied with the error. */
void *call_create(fuse_req_t request, fuse_ino_t node_id, const struct fuse_file_info *info,
                  enum call_kind kind, size_t size);
/* Runs it on a worker. May be called again for a call that continues. */
void call_submit(struct call *call, int (*run)(struct call *call));
/* The same for a step that waits for the kernel, which may be waiting for an ordinary call. */
void call_submit_waiting(struct call *call, int (*run)(struct call *call));
/* For a thread that may wait for the backing. */
void call_run_here(struct call *call, int (*run)(struct call *call));
/* For a call that goes on without a worker. */
void call_watch(struct call *call);
/* Takes the right to reply. Returns NULL if the caller has been let go. */
fuse_req_t call_take(struct call *call);
/* Replies with `error` unless the request was taken, and frees the call. */
void call_finish(struct call *call, int error);
/* Marks the stretch in which WAKE_SIGNAL may be sent. Returns whether the wait should end. */
bool call_set_waiting(struct call *call, bool is_waiting);
/* Lets killed callers go, interrupts lock waits and tries the fall-backs. */
void calls_tick(struct fs *fs);

#endif
