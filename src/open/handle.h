/*
 * What the kernel holds for one open file or directory.
 *
 * A file's handle has one descriptor, opened as the program asked, for all its reads, writes and
 * locks. A handle whose reader is not current (see pages.h) bypasses the cache.
 *
 * A "deferred" handle has no descriptor yet. It is that of a small, long unchanged file which is
 * cached, and so has a snapshot; or the backing was out of reach. If the file turns out to be gone,
 * the handle is "detached", and reads its snapshot from then on.
 */
#ifndef CREMAFS_OPEN_HANDLE_H
#define CREMAFS_OPEN_HANDLE_H

#include "base/credentials.h"
#include "open/contents.h"
#include "pages/snapshot.h"

/* A little more than the second for which most FUSE backings let the kernel keep attributes. */
#define BACKING_ATTRIBUTES_NS (1200 * MILLISECOND_NS)

/* A descriptor, and the generation of the file that it is known to lead to. */
struct opened {
    struct descriptor *descriptor;
    uint64_t asked_ns; /* of a directory, which some backings list when it is opened */
    unsigned generation;
    bool may_hide_size; /* then the generation holds only once a read has found the file empty */
};

/* What has become of a handle that was open when the daemon died. */
enum recovery {
    RECOVERY_NONE,
    RECOVERY_DUE,  /* it is deferred, and must get a descriptor of its own before any call */
    RECOVERY_LOST, /* every call fails */
};

struct handle {
    uint64_t id;
    struct open_files *files;
    struct node *node;         /* NULL in the .crema folder */
    struct contents *contents; /* NULL unless it is a regular file */
    struct caller opener;
    uint64_t folder_id;         /* of the node in which the file was opened, or 0 */
    uint32_t first_handle_hash; /* the file's at the open: see struct status */
    atomic_uint references;  /* the kernel's, and each call's: a killed caller's can outlast it */
    int flags;               /* O_PATH marks one of our own: see keep_if_bound */
    atomic_bool is_cached;   /* the kernel's page cache stands in front of it */
    bool holds_loan;         /* guarded by the tree's lock */
    atomic_bool was_flushed; /* so it may be closed, with only its release to come */
    atomic_bool has_written; /* since the last flush */
    _Atomic uint64_t known_size; /* when it was last current, or found its end */
    _Atomic enum recovery recovery;
    uint64_t lost_listing; /* of a recovered directory: the digest that its positions refer to */
    struct reader reader;

    /* Guarded by the lock of open files. */
    struct list link; /* in the file's contents */
    struct opened opened;
    struct descriptor *overwriter; /* see handle_writer */
    struct list deferred_link;     /* among the deferred handles, if it is one */
    uint64_t attach_due_ns;        /* when it is to get its descriptor, if so */
    struct snapshot *snapshot;     /* or NULL; only without a descriptor */
    struct list lock_ranges;       /* held through its descriptor: see range_lock.h */
    bool uses_range_locks;
    int detached_flock; /* LOCK_SH, LOCK_EX or 0: see handle_flock_detached */
    bool owns_lock; /* a flock; or if it is lost, a lock of any kind that the program believes in */
    struct attribute *text; /* a directory's listing, or the text of a stats file */
};

/* How a file is open. */
struct handle_counts {
    unsigned writers, deferred, attached;
    unsigned bypassing;   /* through a descriptor or a snapshot */
    unsigned unrecovered; /* among the deferred: see enum recovery */
    unsigned cached;      /* see is_cached */
};

/*
 * A drop could wait for a writer's pages to reach the backing, or cost a bypassing reader a read.
 */
static inline bool handles_allow_sampling(struct handle_counts counts)
{
    return counts.cached > 0 && counts.writers == 0 && counts.bypassing == 0;
}

/* Takes over the descriptor, if there is one, also when it fails. Returns NULL without memory. */
struct handle *handle_create(struct open_files *files, struct node *node, int flags,
                             const struct caller *opener, struct opened opened);
/* The same without a descriptor. Takes over the snapshot, which may be NULL. */
struct handle *handle_create_deferred(struct open_files *files, struct node *node, int flags,
                                      const struct caller *opener, struct snapshot *snapshot);
/* As handle_create, under the id that another daemon gave it: see slots_restore. */
struct handle *handle_restore(struct open_files *files, uint64_t id, struct node *node, int flags,
                              const struct caller *opener, struct opened opened);
/* Returns a reference, or NULL. */
struct handle *handle_get(struct open_files *files, uint64_t id);
/* Takes another reference, also to a handle that is closed. Accepts NULL. */
struct handle *handle_hold(struct handle *handle);
/* The kernel's release. */
void handle_close(struct handle *handle);
/* Accepts NULL. */
void handle_put(struct handle *handle);

bool handle_is_writable(const struct handle *handle);
bool handle_is_current(const struct handle *handle);
/* False once it is closed. */
bool handle_is_deferred(struct handle *handle);
bool handle_reads_snapshot(struct handle *handle);
/* Gives a reference to the descriptor, if it has one. */
struct opened handle_opened(struct handle *handle);
/* Returns a reference, or NULL. */
struct snapshot *handle_snapshot(struct handle *handle);
/* Takes over the reference. A handle that has a descriptor keeps that. */
void handle_attach(struct handle *handle, struct opened opened);
/* For a handle that could not get a descriptor. Unless it is detached, it tries again later. */
void handle_note_failed_open(struct handle *handle, int error);
/* A directory's descriptor serves once. After that, or if it had none, this gives NULL. */
struct opened handle_take_directory(struct handle *handle);
/* Replaces its text with one that is given, and returns a reference to the one in place. */
struct attribute *handle_text(struct handle *handle, struct attribute *replacement);

void handle_set_cached(struct handle *handle);
/* A detached handle's file is out of everybody's reach, so its lock is kept here. */
int handle_flock_detached(struct handle *handle, int operation);
void handle_set_lock_owner(struct handle *handle, bool owns_lock);
/* Both need the lock of open files. */
bool handle_relies_on_lock(const struct handle *handle);
void handle_note_change(const struct handle *handle);

/* These three may block. The first gives a reference. */
int handle_writer(struct handle *handle, bool appends, bool is_writeback,
                  struct descriptor **writer);
/* Both report write errors that came late, after which no cached page can be trusted. */
int handle_flush(struct handle *handle);
int handle_sync(struct handle *handle, bool data_only);

struct handle_counts contents_count_handles(struct contents *contents);
/* The same, for a caller that has the lock of open files. */
struct handle_counts contents_count_handles_locked(struct contents *contents);
/* Whether a program may still believe that it has a lock which ended with a dead daemon. */
bool contents_has_lost_lock(struct contents *contents);
/* Returns a reference to a descriptor of the file in the backing, or NULL. */
struct descriptor *contents_descriptor(struct contents *contents, bool must_be_current);
/* Has the handles that have a descriptor bypass the cache from now on. */
void contents_bypass(struct contents *contents, bool with_writers);
/* For a file that may have been replaced: a handle that is not yet recovered never will be. */
void contents_end_recovery(struct contents *contents);
/* Descriptors lead to the old mount. Readers get new ones if the same filesystem is back. */
void open_files_note_remount(struct open_files *files, bool is_same_filesystem);

#endif
