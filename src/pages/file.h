/*
 * A file's state. Private to this layer.
 *
 * A version is the size, mtime and ctime that a stat gave. It is "unsettled" for one tick of the
 * backing's clock, in which another change could carry the same stamps. Pages loaded or written in
 * that tick are "doubtful": no later stat can vouch for them, so they are served for one refresh
 * period and then read again.
 */
#ifndef CREMAFS_PAGES_FILE_H
#define CREMAFS_PAGES_FILE_H

#include "pages/store.h"

#define LAST_PAGE UINT64_MAX

struct naming;

struct file {
    struct store *store;
    uint64_t id;
    atomic_uint references; /* the owner, and each fill in flight */
    atomic_bool has_shrunk;
    _Atomic uint64_t checked_ns;

    /* Changed under the file's lock, and read without it too. */
    _Atomic uint64_t expire_after_write_ns, expire_after_access_ns;
    atomic_bool is_uncached;
    _Atomic uint64_t slot_count; /* see pinning.h */

    /* Guarded by the store's residency lock. */
    struct list trusted_pages, doubtful_pages;
    _Atomic uint64_t resident_pages;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t change_ended;
    struct list fills, changes;
    unsigned own_changes; /* in progress */
    uint64_t size;        /* the version's, moved along by our own changes */
    uint64_t read_bytes;  /* asked for since the pages were last dropped */
    uint64_t lent_pages;
    struct page **slots;
    struct naming *naming; /* see tiering.h; or NULL */
    uint64_t refresh_after_ns;
    struct status version;
    uint64_t settled_ns;
    uint64_t changed_ns, changed_wall_ns; /* when our last change ended */
    uint64_t doubt_ns;                    /* when the oldest doubt arose, or 0 */
    bool doubts_outside_change;           /* some doubt is about a version that was not ours */
    bool changed_since_version;
    bool changed_since_empty; /* some pages have outlived a change of ours */
    bool has_given_data;      /* so that we, or the kernel, may hold a copy */
    bool is_uncertain;        /* a change failed, and may have happened in part */
};

void file_put(struct file *file);

/* The rest need the file's lock. */

/* Notes that data is about to be loaded or written. Returns whether it is doubtful. */
bool file_note_load(struct file *file, uint64_t now_ns);
/* Drops the pages of a range, and overtakes its fills. */
void file_drop_range(struct file *file, uint64_t first_page, uint64_t end_page);
/* Makes the writes in progress drop their pages as they end. */
void file_overtake_changes(struct file *file);
/* Drops everything and takes `status` as the version. */
void file_start_over(struct file *file, const struct status *status);
void file_mark_uncertain(struct file *file);
/* file_observe's work. */
bool file_judge(struct file *file, const struct status *status);

#endif
