/* What a regular file has while it is in use: its pages, the kernel's copy, and its handles. */
#ifndef CREMAFS_OPEN_CONTENTS_H
#define CREMAFS_OPEN_CONTENTS_H

#include "kernel/page_cache.h"
#include "meta/freshness.h"

struct handle;

/* Hears, with the lock of open files, of each change to what a handle leads to or holds. */
struct handle_observer {
    void (*on_change)(struct handle_observer *observer, const struct handle *handle, bool is_gone);
};

/* The open files of one mount. */
struct open_files {
    struct tree *tree;
    struct kernel *kernel;
    struct store *store;
    struct closer *closer;
    struct list early_opens; /* see early_opens.h; guarded by the tree's lock, as is the count */
    unsigned early_open_count, most_early_opens;

    struct lock lock; /* comes after the tree's; guards the rest, and every handle */
    struct slots *handles;
    struct handle_observer *observer;            /* or NULL; set before any request is served */
    struct list open_contents;                   /* of files that have a handle */
    struct list deferred_handles;                /* see handle.h */
    struct list closed_contents;                 /* all others, the next to be compacted first */
    uint64_t contents_count;                     /* of both; guarded by the tree's lock too */
    struct list watched_contents, idle_contents; /* the open ones again: see watch.h */
    unsigned open_count, watched_count;
    pthread_cond_t turn_ended; /* of any file: see enum file_turn */
};

/* Work that one thread at a time may do on a file, and that waits for the backing. */
enum file_turn {
    TURN_TO_LOCK,
    TURN_TO_RECOVER,
    FILE_TURNS
};

/* See watch.h. */
struct file_watch {
    struct list link;          /* among the watched or the idle contents, if the file is open */
    uint32_t seen_given_bytes; /* at the last tick; it may wrap */
    int16_t quiet_ticks;       /* since that moved; negative after an outside change */
    uint8_t drop_count;
    atomic_bool is_idle; /* may be read without the lock */
};

struct contents {
    struct open_files *files;
    struct node *node;
    struct file *file;
    struct page_cache page_cache;
    _Atomic uint64_t closing_ns;  /* of the last flush or release */
    _Atomic uint64_t gone_ns;     /* when a check last failed to find the file */
    atomic_uint empty_generation; /* in which a size of 0 is known to be true */
    atomic_uint own_opens;  /* under way in the background, for a prefetch or a deferred open */
    bool is_pinned_by_rule; /* guarded by the tree's lock, as is the next */
    bool is_prefetched;     /* and not opened since */

    /* Guarded by the lock of open files. */
    bool has_range_locks; /* see range_lock.c */
    bool is_turn_taken[FILE_TURNS];
    struct file_watch watch;
    struct list handles;
    struct list link; /* among the open or the closed contents */
};

uint64_t contents_bytes(void);
uint64_t compacted_bytes(void);
/* For a node that has none, or is compacted. They stay while it is referenced. NULL: no memory. */
struct contents *contents_create(struct open_files *files, struct node *node);
/* Reduces files that were closed before this time to their pages, until `tries` have failed. */
void contents_compact_closed(struct open_files *files, uint64_t before_ns, unsigned tries);
/* The tree's hooks. */
void contents_free(void *files, struct node *node);
void contents_on_forget(struct contents *contents);
void contents_on_remove(struct contents *contents);

/* Both need the lock of open files, which the first releases while it waits. */
void contents_take_turn(struct contents *contents, enum file_turn turn);
void contents_end_turn(struct contents *contents, enum file_turn turn);

/* With the tree's lock. Tells the closer whose descriptor this is, unless it knows. Accepts NULL.
 */
void node_claim_descriptor(const struct node *node, struct descriptor *descriptor);
/* In memory, whether the node is compacted or not. */
uint64_t node_resident_bytes(const struct open_files *files, const struct node *node);
/* Of its pages, or of its attributes if it was never opened. */
enum freshness contents_freshness(const struct tree *tree, const struct node *node);
/* Whether reading might give data although the size is 0. */
bool contents_may_hide_size(struct contents *contents, const struct traits *traits);
/* Drops every page, the kernel's too, as after a write error that came late. */
void contents_discard(struct contents *contents);

#endif
