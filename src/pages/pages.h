/*
 * File pages: all that the layers above see of them.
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

#include <crema/cache.h>
#include <stdio.h>

#include "backing/engine.h"
#include "backing/status.h"
#include "pages/advisor.h"
#include "pages/heat.h"
#include "tier/tiers.h"

#define MIN_PAGE_BYTES (4 * KIB)
#define MAX_PAGE_BYTES MIB
#define MAX_REQUEST_BYTES MIB
#define SMALL_FILE_BYTES (512 * KIB)
enum {
    MAX_REQUEST_PAGES = MAX_REQUEST_BYTES / MIN_PAGE_BYTES + 1
};

/* ---- The store: one budget, shared by every file */

struct store_config {
    uint64_t size_bytes, page_bytes, readahead_bytes;
    uint64_t expire_after_write_ns, expire_after_access_ns; /* 0: off */
    uint64_t refresh_after_ns;
    bool has_rules; /* files may get lifetimes of their own */
    bool write_around;
    enum engine_kind engine;
    uint64_t seed;              /* of the cache's hash; not 0 */
    FILE *trace;                /* or NULL; stays the caller's */
    bool continues_trace;       /* which another daemon began */
    struct workers *background; /* for what waits for no backing; drain it before store_destroy */
    struct tiers_config tiers;  /* but for the page size and the engine */
};

struct store_stats {
    struct crema_stats cache; /* in pages */
    uint64_t capacity_bytes, resident_bytes, pinned_bytes, lent_bytes, readahead_bytes;
    struct tier_stats tiers[TIER_KINDS];
    const char *engine;
};

struct store;

int store_create(const struct store_config *config, struct counters *counters,
                 struct store **store);
/* Call it before any file is made. A failure has been logged. */
int store_open_tiers(struct store *store, struct backing *backing);
/* NULL if there are none. */
struct tiers *store_tiers(const struct store *store);
/* Waits for the fills in flight. Returns false if the deadline came first. */
bool store_drain(struct store *store, uint64_t deadline_ns);
/* Every file must have been released. Accepts NULL. */
void store_destroy(struct store *store);
/* Expires pages and drops read-ahead that nobody came for. Call it a few times a second. */
void store_tick(struct store *store);
void store_get_stats(struct store *store, struct store_stats *stats);
const struct store_config *store_config(const struct store *store);
struct advisor *store_advisor(const struct store *store);
const struct heat *store_heat(const struct store *store);
/* Files up to this size are loaded and admitted whole. */
uint64_t store_small_file_bytes(const struct store *store);
/* Whether programs have lately read such files to their end. */
bool store_expects_whole_reads(const struct store *store);

/* ---- The budget */

uint64_t store_resident_bytes(const struct store *store);
/* What eviction cannot free. */
uint64_t store_pinned_bytes(const struct store *store);
/* Or so nearly that a little more metadata would evict pages. */
bool store_is_full(const struct store *store);
uint64_t store_cached_files(const struct store *store);
/* Sets aside budget for metadata, in place of the last amount. Returns how much it could. */
uint64_t store_lend_to_metadata(struct store *store, uint64_t bytes);

/* What the machine, or the daemon's cgroup, has beside the budget. */
struct outside_memory {
    bool is_short;        /* the kernel is reclaiming its page cache fast */
    uint64_t room_bytes;  /* to which that cache can grow, or 0 if unknown: see copy_filter.h */
    uint64_t spare_bytes; /* that loans may take when the budget has no room for them */
};

void store_note_memory(struct store *store, struct outside_memory memory);
/* The copies dropped so far for want of room, which the kernel would else have reclaimed. */
uint64_t store_filtered_bytes(const struct store *store);
/* Goes no lower than what is pinned. Blocks while it evicts and gives memory back. */
void store_resize(struct store *store, uint64_t size_bytes);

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
/* Judges the pages by a stat. Returns true if copies made from them must go too. */
bool file_observe(struct file *file, const struct status *status);
/* Drops every page, as after a write error that came late. */
void file_discard(struct file *file);
/* For tests. Returns the first invariant that is broken, or NULL. */
const char *file_find_violation(struct file *file);

/* ---- A closed file, compacted to its pages. Its owner vouches for them meanwhile. */

struct page_set;

/* Frees the file if it is at rest, and `status` is its version. Otherwise returns NULL. */
struct page_set *file_compact(struct file *file, const struct status *status);
/* `status` must still be that version. Returns NULL without memory. */
struct file *file_expand(struct store *store, struct page_set *set, uint64_t id,
                         const struct status *status, uint64_t checked_ns, uint64_t changed_ns);
const struct page_set *file_pages(const struct file *file);
uint64_t page_set_bytes(const struct store *store, const struct page_set *set);
void page_set_release(struct store *store, struct page_set *set, uint64_t id);

/* ---- Settings of one file */

struct file_settings {
    uint64_t refresh_after_ns;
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
/* Whether a second copy may have pages past their lifetime, since this last said so. */
bool file_take_lapse(struct file *file);
bool file_has_lapsed(const struct file *file);
void file_get_holdings(struct file *file, struct file_holdings *holdings);
/*
 * Reserves budget for the file at its present size, or gives -ENOSPC. Its pages are pinned as they
 * are read. An outside change ends the pin.
 */
int file_pin(struct file *file);
void file_unpin(struct file *file);
bool file_is_pinned(const struct file *file);
/* Loads up to MAX_REQUEST_BYTES past admission. Blocks. -EAGAIN: check the file, and try again. */
int file_warm(struct file *file, struct descriptor *source, unsigned generation, uint64_t offset,
              size_t size);

/* ---- Fetching a small file ahead */

bool store_has_room_to_prefetch(struct store *store, uint64_t bytes);
/* Whether it is small, and nothing of it is cached or on its way. */
bool file_wants_prefetch(struct file *file);
/* `source` was opened after `opened_ns`. Blocks. Gives -EALREADY if it is no longer wanted. */
int file_prefetch(struct file *file, struct descriptor *source, unsigned generation,
                  uint64_t opened_ns);

/* ---- The tiers, if there are any */

/* The path by which the file was just found, as tiers_name takes it. */
void file_name_version(struct file *file, const char *names, size_t names_bytes);
/* Puts its pages on the disk. Blocks, and returns false if no more files should be tried. */
bool file_save(struct file *file, uint64_t deadline_ns);

/* ---- Loans: memory for the kernel's copy of a file. The lender keeps these from overlapping. */

/*
 * Returns whether a loan covers the whole file. It is given after two passes, for as long as nearly
 * all of the file is cached, and grows with the file if there is memory.
 */
bool file_borrow(struct file *file);
void file_repay(struct file *file);
/* In the budget, or else in spare memory. */
bool store_loans_fit(const struct store *store);
/* Whether room is short, and files without a loan were used a good deal since it last said so. */
bool store_report_rivals(struct store *store);

/* ---- What the kernel's copy serves, which we do not see */

enum kernel_page {
    KERNEL_PAGE_NEEDED, /* we lack it, so dropping it would cost a backing read */
    KERNEL_PAGE_ABSENT,
    KERNEL_PAGE_SPARE,
};

/* Judges a page by how the kernel's copy of it starts. A spare one's next read is not counted. */
enum kernel_page file_sample_page(struct file *file, uint64_t index, const char *start,
                                  size_t size);
/* Tells the policy of a pass that the kernel served. Takes time. */
void file_credit_pass(struct file *file);
/* Tells the stats and the advisor of pages that the kernel is estimated to have served. */
void file_count_kernel_hits(struct file *file, uint64_t page_count);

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
/* Brackets anything that moves the file's ctime. Waits for nothing. */
void file_begin_change(struct file *file, struct file_change *change);
void file_end_change(struct file *file, struct file_change *change);
/*
 * Holds back writes while the caller stats the file on taking a lock. Resuming keeps the pages only
 * if the stat proves them right, and returns as file_observe does. `status` is NULL if it failed.
 */
void file_pause(struct file *file, struct file_change *pause);
bool file_resume(struct file *file, struct file_change *pause, const struct status *status);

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
/*
 * Brackets a call that replaces the bytes from `start` to `end`. An `end` of UINT64_MAX is a
 * truncation to `size`; otherwise the file grows to `size` if it is smaller.
 */
void file_begin_resize(struct file *file, struct file_change *change, uint64_t start, uint64_t end);
void file_end_resize(struct file *file, struct file_change *change, uint64_t size, int error);

/* ---- Reads */

enum {
    STREAMS_PER_HANDLE = 8,
    GENERATION_NONE = 0
};

/* A run of reads that follow one another. */
struct stream {
    uint64_t next_offset, run_bytes;
    uint64_t ahead_page; /* read-ahead has been started up to here */
    uint32_t read_count, last_turn;
};

/*
 * Kept by each open handle. On a FUSE backing an outside change may have been a replacement, after
 * which older descriptors read the old file. So each such change starts a new generation, and only
 * readers of the current one may use or fill the pages.
 */
struct reader {
    atomic_uint generation;
    struct stream streams[STREAMS_PER_HANDLE]; /* guarded by the file's lock, as is `turn` */
    uint32_t turn;
};

bool reader_is_current(const struct reader *reader, const struct file *file);

struct page;

struct read {
    struct file *file;
    struct reader *reader;
    uint64_t offset;
    size_t size;
    bool is_for_kernel_cache;

    /* For read_fetch. */
    struct descriptor *source;
    void (*done)(struct read *read);
    int error;
    bool wants_retry; /* the caller should check the file, then call read_fetch once more */

    /* The pages layer's own. */
    size_t length;
    uint64_t first_page;
    unsigned page_count, awaited_fills;
    bool is_retry, is_warming;
    struct stream *stream;
    struct list queue_link;
    struct page *pages[MAX_REQUEST_PAGES];
};

void read_init(struct read *read, struct file *file, struct reader *reader, uint64_t offset,
               size_t size);
/* Returns true if the cache holds every page. Otherwise it leaves no trace: call read_fetch. */
bool read_lookup(struct read *read);
/* Never blocks. Calls `done` once, on this thread or another. */
void read_fetch(struct read *read);
/* Points at the bytes that were read. Returns the number of parts, MAX_REQUEST_PAGES at most. */
int read_parts(const struct read *read, struct iovec *parts);
/* Lets go of the pages, after a successful read_lookup and after each `done`. */
void read_release(struct read *read);
/* At a close: learns whether programs read small files to their end. */
void reader_end(const struct reader *reader, struct file *file);
/* Says that nobody will come for what was read ahead, so it may go when room is short. */
void file_abandon_readahead(struct file *file);

#endif
