/*
 * After ESTALE the kernel looks a path up afresh and tries once more, on the same thread. If the
 * file is replaced again in between, the program sees the error, although the name never ceased to
 * exist. So the look-up of such a thread opens the file that it finds, and this "orphan descriptor"
 * keeps the file reachable for a second. Doing so always would leave hidden files on NFS and sshfs.
 */
#ifndef CREMAFS_RESOLVE_RETRY_H
#define CREMAFS_RESOLVE_RETRY_H

#include "backing/descriptor.h"

enum {
    MAX_RETRYING_THREADS = 128, /* past that, the oldest is forgotten */
    /*
     * Or a thread that polls a name would have it opened for ever. On a busy machine, one open of
     * a file that is replaced each millisecond can take 25 look-ups.
     */
    MAX_RETRY_LOOKUPS = 128
};

struct orphan {
    struct descriptor *descriptor; /* or NULL */
    int error;                     /* if the backing did not open the file */
};

/* Ready when zeroed. */
struct retries {
    atomic_uint count; /* may be read without the lock */
    struct lock lock;  /* a leaf */
    struct retry {
        uint64_t used_ns; /* 0 for a free slot */
        pid_t thread;
        unsigned lookup_count;
        uint64_t name_hash; /* of its look-ups */
        uint64_t failed_id, found_id;
        struct orphan orphan; /* of the node found_id */
    } slots[MAX_RETRYING_THREADS];
};

void retry_begin(struct retries *retries, pid_t thread, uint64_t failed_id);
bool retry_wants_lookup(struct retries *retries, pid_t thread, const char *name);
/* Takes over the orphan. */
void retry_end_lookup(struct retries *retries, pid_t thread, const char *name, uint64_t found_id,
                      struct orphan orphan);
/* Whether the thread has just been refused this very node, so that its path leads nowhere else. */
bool retry_is_for(struct retries *retries, pid_t thread, uint64_t node_id);
/* Both give a reference, or NULL. The second also ends the thread's retry. */
struct descriptor *retry_find_orphan(struct retries *retries, uint64_t node_id);
struct orphan retry_take_orphan(struct retries *retries, pid_t thread, uint64_t node_id);
/* For a call on the node that is under way: a slow backing must not cost the thread its orphan. */
void retry_prolong(struct retries *retries, pid_t thread, uint64_t node_id);
/* After a pause, in which no thread could go on with its retry. */
void retries_prolong(struct retries *retries);
/* Goes on with a retry that another daemon began. Takes over its orphan. */
void retry_restore(struct retries *retries, struct retry begun);
/* Ends those that are too old at this time. */
void retries_expire(struct retries *retries, uint64_t now_ns);

#endif
