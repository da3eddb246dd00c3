/*
 * A call is a request that memory alone cannot answer. It keeps what the request named alive, runs
 * as the user who made it, and makes sure of exactly one reply, even when that caller is killed
 * while the backing hangs.
 *
 * An operation puts a struct call first in a struct with its own arguments.
 */
#ifndef CREMAFS_OPS_CALL_H
#define CREMAFS_OPS_CALL_H

#include <linux/fuse.h>

#include "ops/ops.h"

enum call_kind {
    CALL_QUERY,  /* a killed caller gets EINTR at once, and the call finishes without a reply */
    CALL_CHANGE, /* the caller waits, or the kernel would misjudge what has changed */
    CALL_LOCK,   /* any signal interrupts its wait */
};

enum call_user {
    AS_CALLER,
    AS_CALLER_WITHOUT_GROUPS, /* cheaper, for work on a descriptor that is open already */
    AS_DAEMON,
};

/* Returned by a call's `run` that sees to call_finish itself, now or later. */
enum {
    CALL_CONTINUES = 1
};

struct call {
    struct job job;
    struct ops *ops;
    struct node *node;
    struct node *new_parent; /* of a link or a rename, with a reference; or NULL */
    struct handle *handle;   /* or NULL */
    struct quota_path path;
    struct caller caller;
    enum call_kind kind;
    enum call_user user;
    bool locks_folder; /* the kernel may hold the node's lock until the reply */
    bool must_run;     /* a query that has to, even if its caller is killed before it starts */
    uint64_t started_ns;
    char *payload; /* of a write or a reply; or NULL */
    /* Returns a negative errno or 0, which is the reply unless it took the request itself. */
    int (*run)(struct call *call);
    void (*clean_up)(struct call *call); /* optional; after the reply */
    /* Optional. Tried on an error, and with 0 while the backing is slow. True if it replied. */
    bool (*fall_back)(struct call *call, fuse_req_t request, int error);

    /* Guarded by calls_lock. */
    fuse_req_t request; /* NULL once taken */
    struct list link;
    bool is_waiting; /* for a file lock, in `thread` */
    pthread_t thread;
    const struct fuse_in_header *parked; /* see call_park */
};

struct caller caller_of(fuse_req_t request);
/* Returns a reference, or NULL. */
struct node *node_by_id(struct tree *tree, uint64_t id);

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
/* Takes the right to reply. Returns NULL if the caller was killed, and has had its reply. */
fuse_req_t call_take(struct call *call);
/* Replies with `error` unless the request was taken, and frees the call. */
void call_finish(struct call *call, int error);
/* Marks the stretch in which WAKE_SIGNAL may be sent. Returns whether the wait should end. */
bool call_set_waiting(struct call *call, bool is_waiting);
/*
 * For a `run` that then returns CALL_CONTINUES: it has done nothing yet, and is run again after the
 * pause. Or else the next daemon starts afresh from `request`, which is a copy of the kernel's.
 */
void call_park(struct call *call, const struct fuse_in_header *request);
unsigned calls_count_parked(struct ops *ops);
/* Whether one that began before this time is unanswered, and waits for no lock. */
bool calls_are_older(struct ops *ops, uint64_t time_ns);
/* Answers killed callers, interrupts or resumes lock waits, and tries the fall-backs. */
void calls_tick(struct ops *ops);

#endif
