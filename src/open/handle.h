/*
 * What the kernel holds for one open file or directory.
 *
 * A file's handle has one descriptor, opened as the program asked, for all its reads, writes and
 * locks. Only a reader of a wholly cached file starts without one, as a "cached-only" handle. A
 * handle whose reader is not current (see pages.h) bypasses the cache.
 */
#ifndef CREMAFS_OPEN_HANDLE_H
#define CREMAFS_OPEN_HANDLE_H

#include "base/credentials.h"
#include "open/contents.h"

/* A little more than the second for which most FUSE backings let the kernel keep attributes. */
#define BACKING_ATTRIBUTES_NS (1200 * MILLISECOND_NS)

/* A descriptor, and the generation of the file that it is known to lead to. */
struct opened {
    struct descriptor *descriptor;
    uint64_t asked_ns; /* of a directory, which some backings list when it is opened */
    unsigned generation;
    bool may_hide_size; /* then the generation holds only once a read has found the file empty */
    bool is_substitute; /* for a file that can no longer be opened: see contents_detach */
};

/* What has become of a handle that was open when the daemon died. */
enum recovery {
    RECOVERY_NONE,
    RECOVERY_DUE,  /* it is cached-only, and must get a descriptor of its own before any call */
    RECOVERY_LOST, /* every call fails */
};

struct handle {
    uint64_t id;
    struct open_files *files;
    struct node *node;         /* NULL in the .crema folder */
    struct contents *contents; /* NULL unless it is a regular file */
    struct caller opener;
    atomic_uint references; /* the kernel's, and each call's: a killed caller's can outlast it */
    int flags;
    atomic_bool is_cached;       /* the kernel's page cache stands in front of it */
    bool holds_loan;             /* guarded by the tree's lock */
    atomic_bool has_written;     /* since the last flush */
    _Atomic uint64_t known_size; /* when it was last current, or found its end */
    _Atomic enum recovery recovery;
    uint64_t lost_listing; /* of a recovered directory: the digest that its positions refer to */
    struct reader reader;

    /* Guarded by the lock of open files. */
    struct list link; /* in the file's contents */
    struct opened opened;
    struct descriptor *overwriter; /* see handle_writer */
    uint64_t attach_due_ns;        /* when a cached-only handle is to get its descriptor */
    struct list lock_ranges;       /* held through its descriptor: see range_lock.h */
    bool uses_range_locks;
    bool holds_flock; /* if it is lost: any kind of lock, which no other handle may then get */
    struct attribute *snapshot; /* a directory's listing, or the text of a stats file */
};

/* How a file is open. */
struct handle_counts {
    unsigned writers, cached_only, attached;
    unsigned bypassing;   /* among the attached */
    unsigned unrecovered; /* among the cached-only: see enum recovery */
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
/* The same without a descriptor. Returns NULL unless the file is wholly cached. */
struct handle *handle_create_cached_only(struct open_files *files, struct node *node, int flags,
                                         const struct caller *opener);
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
bool handle_is_cached_only(struct handle *handle);
/* Gives a reference to the descriptor, which is NULL for a cached-only handle. */
struct opened handle_opened(struct handle *handle);
/* Takes over the reference. Only a cached-only handle or a substitute accepts it. */
void handle_attach(struct handle *handle, struct opened opened);
/* A directory's descriptor serves once. After that, or if it had none, this gives NULL. */
struct opened handle_take_directory(struct handle *handle);
/* Replaces the snapshot with one that is given, and returns a reference to the one in place. */
struct attribute *handle_snapshot(struct handle *handle, struct attribute *replacement);

void handle_set_cached(struct handle *handle);
void handle_set_flock(struct handle *handle, bool holds_flock);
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
/* Returns a reference, or NULL. */
struct handle *contents_find_cached_only(struct contents *contents);
/* Returns a reference to a descriptor of the file in the backing, or NULL. */
struct descriptor *contents_descriptor(struct contents *contents, bool must_be_current);
/* Has the read-only handles that have a descriptor bypass the cache from now on. */
void contents_bypass_readers(struct contents *contents);
/* Another reader's descriptor, or else a copy of the cached pages; or NULL. Gives a reference. */
struct descriptor *contents_make_substitute(struct contents *contents);
/* Gives it to the handles that have no descriptor. Accepts NULL. */
void contents_substitute(struct contents *contents, struct descriptor *substitute);
/* For a file that may have been replaced: a handle that is not yet recovered never will be. */
void contents_end_recovery(struct contents *contents);
/* For a file that has left its name. Its handles bypass the cache, if need be by the substitute. */
void contents_detach(struct contents *contents, struct descriptor *substitute);
/* Descriptors lead to the old mount. Readers get new ones if the same filesystem is back. */
void open_files_note_remount(struct open_files *files, bool is_same_filesystem);

#endif
