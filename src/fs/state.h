/*
 * The state of one mount, and how the age of cached knowledge is judged.
 *
 * Request threads answer from memory or hand a call to a pool. The pools are apart so that none can
 * fill up with work that waits for another job in the same pool.
 *
 * Lock order: calls_lock, the tree's lock, then the locks of the pages layer.
 */
#ifndef CREMAFS_FS_STATE_H
#define CREMAFS_FS_STATE_H

#include "base/clock.h"
#include "fs/fs.h"
#include "fs/payload.h"
#include "fs/relay.h"
#include "fs/sample.h"
#include "fs/tree.h"

enum {
    MAX_CALL_THREADS = 128,
    MAX_CHORE_THREADS = 32,
    MAX_LOCK_WAITERS = 1000,
    MAX_SHORTCUTS = 16
};

/* See shortcut.h. */
struct shortcut {
    uint64_t node_id, walked_ns;
    struct descriptor *descriptor;
};

/* See sizing.h. */
struct sizing {
    pthread_mutex_t lock; /* guards size_bytes, and is held throughout a resize */
    uint64_t size_bytes;
    _Atomic uint64_t ceiling_bytes;
    atomic_bool has_job;
    struct job job;
};

struct fs {
    struct fs_config config;
    struct backing *backing;
    struct store *store;
    struct fuse_session *session;
    const char *mount_point;
    bool can_map_direct;
    unsigned call_thread_count;
    uint64_t started_ns;
    struct counters counters;
    struct sample stats_base; /* at the last reset; guarded by the tree's lock */

    struct workers *call_workers;  /* wait for the backing */
    struct workers *lock_workers;  /* wait for file locks, or the kernel's page locks */
    struct workers *chore_workers; /* wait for the kernel, which may be waiting for a call */

    struct sizing sizing;
    struct payloads payloads;
    struct relays relays;
    struct tree tree;
    /* Guarded by the tree's lock. */
    struct slots *handles;
    pthread_cond_t invalidation_sent;
    struct list open_contents;          /* of files that have a handle */
    struct list held_loans, idle_loans; /* the longest idle first */
    struct shortcut shortcuts[MAX_SHORTCUTS];
    unsigned scout_count; /* call threads that look names up ahead */
    struct rules *rules;  /* or NULL */
    unsigned wanted_sweeps;
    bool has_refused_pin;

    pthread_mutex_t calls_lock;
    struct list calls; /* not yet answered */

    atomic_uint live_calls, lock_waiters;
    atomic_bool is_stopping;

    struct job trim_job, review_job, ruling_job;
    _Atomic uint64_t next_trim_ns; /* UINT64_MAX while the job is queued or running */
    atomic_bool is_reviewing;
    bool wants_review; /* the ticking thread's own, as is the next */
    uint64_t reviewed_ns;
};

enum freshness {
    FRESH,
    AGEING, /* still good, and due for a check in the background */
    EXPIRED,
};

/* The ages at which knowledge expires, and at which it is due for a check. */
struct validity {
    uint64_t ttl_ns, refresh_ns;
};

/* A ttl that a rule gave has no option beside it. */
static inline uint64_t refresh_after_ns(const struct fs *fs, uint64_t ttl_ns)
{
    return ttl_ns == fs->config.ttl_ns ? fs->config.store.refresh_after_ns : ttl_ns / 2;
}

static inline struct validity validity_for(const struct fs *fs, uint64_t ttl_ns)
{
    uint64_t refresh_ns = refresh_after_ns(fs, ttl_ns);
    return (struct validity){ttl_ns, refresh_ns < ttl_ns ? refresh_ns : FOREVER_NS};
}

/* ttl=0 checks at each open. A stat for every read of an open file would undo the cache. */
static inline struct validity open_file_validity(const struct fs *fs, const struct node *node)
{
    struct validity validity = validity_for(fs, node->ttl_ns);
    if (validity.ttl_ns == 0)
        validity.ttl_ns = 100 * MILLISECOND_NS;
    return validity;
}

static inline enum freshness freshness_within(const struct fs *fs, uint64_t checked_ns,
                                              struct validity validity)
{
    uint64_t now_ns = clock_now_ns();
    if (checked_ns < fs->backing->found_ns || now_ns >= checked_ns + validity.ttl_ns)
        return EXPIRED;
    return now_ns >= checked_ns + validity.refresh_ns ? AGEING : FRESH;
}

/* Of something that was learned about the node then. */
static inline enum freshness freshness(const struct fs *fs, const struct node *node,
                                       uint64_t checked_ns)
{
    return freshness_within(fs, checked_ns, validity_for(fs, node->ttl_ns));
}

/* Whether to answer from expired knowledge after this error. Counts it if so. */
static inline bool may_serve_stale(struct fs *fs, int error)
{
    bool may = fs->config.serve_stale && backing_is_outage(error);
    count(&fs->counters, COUNT_STALE_ANSWERS, may);
    return may;
}

/* Returns a reference, or NULL. */
static inline struct node *node_get(struct fs *fs, uint64_t id)
{
    tree_lock(&fs->tree);
    struct node *node = tree_node(&fs->tree, id);
    if (node)
        node->references++;
    tree_unlock(&fs->tree);
    return node;
}

/* Accepts NULL. */
static inline void node_put(struct fs *fs, struct node *node)
{
    tree_lock(&fs->tree);
    tree_unreference(&fs->tree, node);
    tree_unlock(&fs->tree);
}

#endif
