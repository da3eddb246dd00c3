/*
 * A file's pages, as the layers above see them. They also get page_store.h, file_read.h,
 * file_loan.h, reread.h and snapshot.h.
 *
 * Invariants:
 *  1. A page never changes once a reader can see it. A write makes a new one.
 *  2. A page's bytes past the end of its file are zero, so a file can grow without touching it.
 *  3. No page enters the cache from a fill that failed, ended early or was superseded by a change.
 *  4. Changes to one range run one at a time. No lock is held while the backing works.
 *
 * Lock order: a file's lock, the cache's own locks, one of the store's, then the arena's.
 */
#ifndef CREMAFS_PAGES_PAGES_H
#define CREMAFS_PAGES_PAGES_H

#include "pages/page_store.h"

/* ---- A file, and whether its pages still hold */

struct file;
struct reader;

extern const size_t file_footprint_bytes, page_set_footprint_bytes;

/*
 * `id` is never used for another file. The policy knows the file by `history_key`, which a later
 * file may share. Returns NULL without memory.
 */
struct file *file_create(struct store *store, uint64_t id, uint64_t history_key,
                         const struct status *status, uint64_t checked_ns);
/* Drops the pages and gives up the file. */
void file_release(struct file *file);
/* The pages are known to have been right at this time; 0 if that is in question. */
uint64_t file_checked_ns(const struct file *file);
/* See struct reader. */
unsigned file_generation(const struct file *file);
uint64_t file_size(struct file *file);
bool file_is_complete(struct file *file);
/* Whether the file has become shorter, since this was last forgotten. */
bool file_has_shrunk(const struct file *file);
void file_forget_shrinking(struct file *file);
/*
 * Judges the pages by a stat, and drops those that have been racy for `refresh_ns`. Returns true if
 * copies made from them must go too.
 */
bool file_observe(struct file *file, const struct status *status, uint64_t refresh_ns);
/* Ties a file that has loaded nothing yet to the folders above it: see meta/stamps.h. */
void file_adopt_folder_digest(struct file *file, uint32_t digest);
/* Pages of another digest go, as after an outside change. Returns as file_observe does. */
bool file_change_folder_digest(struct file *file, uint32_t digest);
/* Drops the pages after an outside change that no stat shows. */
void file_note_hidden_change(struct file *file);
/* Drops every page, as after a write error that came late. */
void file_discard(struct file *file);
/* For tests. Returns the first invariant that is broken, or NULL. */
const char *file_find_violation(struct file *file);

/* ---- A closed file, compacted to its pages. Its owner vouches for them meanwhile. */

struct page_set;

/* Frees the file if it is at rest, and `status` is its version. Otherwise returns NULL. */
struct page_set *file_compact(struct file *file, const struct status *status,
                              bool kernel_has_pages);
/* `status` must still be that version. Returns NULL without memory. */
struct file *file_expand(struct store *store, struct page_set *set, uint64_t id,
                         const struct status *status, uint64_t checked_ns, uint64_t changed_ns);
const struct page_set *file_pages(const struct file *file);
uint64_t page_set_bytes(const struct store *store, const struct page_set *set);
uint32_t page_set_folder_digest(const struct page_set *set);
void page_set_release(struct store *store, struct page_set *set, uint64_t id);

/* ---- Settings of one file */

struct file_settings {
    uint64_t expire_after_write_ns, expire_after_access_ns; /* 0: off */
    bool is_uncached;
};

struct file_holdings {
    uint64_t size_bytes, resident_bytes, pinned_bytes, lent_bytes;
};

/* A file starts with the store's settings. Returns as file_observe does. */
bool file_configure(struct file *file, const struct file_settings *settings);
bool file_is_uncached(const struct file *file);
/* Whether a second copy would defeat its settings, or the trace. */
bool file_must_see_reads(const struct file *file);
/* Whether pages that the kernel may still have expired since the last call. */
bool file_report_expiry(struct file *file);
struct file_holdings file_holdings(struct file *file);
/*
 * Reserves budget for the file at its present size, or gives -ENOSPC. Its pages are pinned as they
 * are read. An outside change ends the pin.
 */
int file_pin(struct file *file);
void file_unpin(struct file *file);
/*
 * Loads up to MAX_REQUEST_BYTES past admission. Blocks. -EAGAIN: check the file, and try again with
 * `is_retry`, under which an error or an early end stands, as it does for a read.
 */
int file_warm(struct file *file, struct descriptor *source, unsigned generation, uint64_t offset,
              size_t size, bool is_retry);

/* ---- Fetching parts of a file that nobody has opened */

/* Whether it is at rest, and lacks some of them. */
bool file_wants_prefetch(struct file *file, const struct footprint *parts);
/* `source` was opened after `opened_ns`. Blocks. Gives -EALREADY if they are no longer wanted. */
int file_prefetch(struct file *file, const struct footprint *parts, struct descriptor *source,
                  unsigned generation, uint64_t opened_ns);

/* ---- The tiers, if there are any */

/* The path by which the file was just found, as tiers_name takes it. */
void file_name_version(struct file *file, const char *names, size_t names_bytes);
/* The file bypasses them until it is named again. */
void file_drop_name(struct file *file);
/* Puts its pages on the disk. Blocks, and returns false if no more files should be tried. */
bool file_save(struct file *file, uint64_t deadline_ns);

/* ---- Changes. They block, so request threads must not make them. */

/* A change in progress, on the stack of the thread that makes it. */
struct file_change {
    struct list link;
    uint64_t first_page, end_page;
    bool is_pause;
    bool superseded; /* pages were dropped meanwhile, so what it copied from them is void */
};

/* Whether a stat must come first, so that our change's time stamp hides no outside one. */
bool file_wants_check_before_change(struct file *file, bool changes_data);
/*
 * Brackets a call that moves the file's ctime, and replaces any bytes from `start` to `end`. An
 * `end` of UINT64_MAX is a truncation to `size`; otherwise the file grows to `size` if it is
 * smaller.
 */
void file_begin_change(struct file *file, struct file_change *change, uint64_t start, uint64_t end);
void file_end_change(struct file *file, struct file_change *change, uint64_t size, int error);
/*
 * Holds back writes while the caller stats the file on taking a lock. Resuming keeps the pages only
 * if the stat proves them right, and returns as file_observe does. `status` is NULL if it failed.
 */
void file_pause(struct file *file, struct file_change *pause);
bool file_resume(struct file *file, struct file_change *pause, const struct status *status,
                 uint64_t refresh_ns);

struct write {
    struct descriptor *descriptor;
    const struct reader *reader; /* of its handle; unless that is current, nothing is cached */
    const char *data;
    size_t size;
    uint64_t offset; /* for an append, set to where the data landed */
    bool appends;

    size_t written_bytes;
    int error; /* why written_bytes is less than size */
};

void file_write(struct file *file, struct write *request);

/* ---- Readers */

enum {
    READ_ENDS = 8,
    GENERATION_NONE = 0
};

struct read_pattern;

/*
 * Kept by each open handle. On a FUSE backing an outside change may have been a replacement, after
 * which older descriptors read the old file. So each such change starts a new generation, and only
 * readers of the current one may use or fill the pages.
 */
struct reader {
    atomic_uint generation;
    struct file_group group; /* constant */

    /* Guarded by the file's lock. */
    uint64_t ends[READ_ENDS]; /* of the latest reads that none has continued */
    uint32_t turn;            /* of the next of those to be replaced */
    uint64_t prefix_bytes;    /* read from the file's start without a gap */
    bool has_read, has_ended;
    struct read_pattern *pattern; /* from its first miss to its end; else NULL */
};

bool reader_is_current(const struct reader *reader, const struct file *file);

/* At a close: learns from its reads, for the readers of similar files. */
void reader_end(struct reader *reader, struct file *file, bool may_write);
/* Says that nobody will come for what was read ahead, so it may go when room is short. */
void file_abandon_readahead(struct file *file);

#endif
