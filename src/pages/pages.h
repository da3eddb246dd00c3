/*
 * File pages: all that the layers above see of them.
 *
 * Invariants:
 *  1. A page never changes once a reader can see it. A write makes a new one.
 *  2. A page's bytes past the end of its file are zero, so a file can grow without touching it.
 *  3. No page enters the cache from a fill that failed, ended early or was overtaken by a change.
 *  4. Changes to one range run one at a time. No lock is held while the backing works.
 *
 * Lock order: a file's lock, the cache's own locks, then any one of the store's leaf locks.
 */
#ifndef CREMAFS_PAGES_PAGES_H
#define CREMAFS_PAGES_PAGES_H

#include <crema/cache.h>
#include <stdio.h>

#include "backing/engine.h"
#include "backing/status.h"
#include "base/steering.h"
#include "pages/heat.h"
#include "tier/tiers.h"

#define MIN_PAGE_BYTES (4 * KIB)
#define MAX_PAGE_BYTES MIB
#define MAX_REQUEST_BYTES MIB
enum {
    MAX_REQUEST_PAGES = MAX_REQUEST_BYTES / MIN_PAGE_BYTES + 1
};

/* ---- The store: one budget, shared by every file */

/* Whoever has borrowed through file_borrow. Both are called with no lock, on any thread. */
struct lender {
    void *context;
    /* Room is short: repay one loan, or return false. */
    bool (*take_back)(void *context);
    /* Room is short, loans are still out, and other files have been used a good deal meanwhile. */
    void (*on_turnover)(void *context);
};

struct store_config {
    uint64_t size_bytes, page_bytes, readahead_bytes;
    uint64_t expire_after_write_ns, expire_after_access_ns; /* 0: off */
    uint64_t refresh_after_ns;
    bool has_rules; /* files may get lifetimes of their own */
    bool write_around;
    bool backing_stamps_late; /* a write's time stamp can be later than its return */
    enum engine_kind engine;
    FILE *trace; /* or NULL; stays the caller's */
    struct lender lender;
    struct tiers_config tiers; /* but for the page size and the engine */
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
unsigned store_hottest(struct store *store, struct hot_file *files, unsigned limit);
void store_advise(struct store *store, struct steer_advice *advice);
void store_reset_advice(struct store *store);
void store_restart_advice(struct store *store, uint64_t size_bytes);

/* ---- The budget */

/* Pages and loans. */
uint64_t store_used_bytes(const struct store *store);
/* Pins and loans, which eviction cannot free. */
uint64_t store_committed_bytes(const struct store *store);
/* Takes loans back until no more than this is in use, or none can be. Needs no lock to be held. */
void store_recall_loans(struct store *store, uint64_t used_bytes);
/* Goes no lower than what is committed. Blocks while it evicts and gives memory back. */
void store_resize(struct store *store, uint64_t size_bytes);

/* ---- A file, and whether its pages still hold */

struct file;

extern const size_t file_footprint_bytes;

/* `id` is never used for another file. Returns NULL without memory. */
struct file *file_create(struct store *store, uint64_t id, const struct status *status,
                         uint64_t checked_ns);
/* Drops the pages and gives up the file. */
void file_release(struct file *file);
/* The pages are known to have been right at this time; 0 if that is in question. */
uint64_t file_checked_ns(const struct file *file);
bool file_has_pages(const struct file *file);
uint64_t file_size(struct file *file);
bool file_is_complete(struct file *file);
/* Whether an outside change has made the file shorter, since this was last forgotten. */
bool file_has_shrunk(const struct file *file);
void file_forget_shrinking(struct file *file);
/* Judges the pages by a stat. Returns true if copies made from them must go too. */
bool file_observe(struct file *file, const struct status *status);
/* Drops every page, as after a write error that came late. */
void file_discard(struct file *file);

/* ---- Steering one file */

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
/* Whether a second copy would defeat its settings. */
bool file_must_see_reads(const struct file *file);
void file_get_holdings(struct file *file, struct file_holdings *holdings);
/*
 * Reserves budget for the file at its present size, or gives -ENOSPC. Its pages are pinned as they
 * are read. An outside change ends the pin.
 */
int file_pin(struct file *file);
void file_unpin(struct file *file);
bool file_is_pinned(const struct file *file);
/* Loads up to MAX_REQUEST_BYTES past admission. Blocks. -EAGAIN: check the file, and try again. */
int file_warm(struct file *file, struct descriptor *source, uint64_t offset, size_t size);

/* ---- The tiers, if there are any */

/* The path by which the file was just found, as tiers_name takes it. */
void file_name_version(struct file *file, const char *names, size_t names_bytes);
/* Puts its pages on the disk. Blocks, and returns false if no more files should be tried. */
bool file_save(struct file *file, uint64_t deadline_ns);

/* ---- Loans: budget for a second copy of a file. The lender keeps these calls from overlapping. */

/*
 * Returns whether a loan covers the whole file. One is made after two passes over the file, and
 * grows with it, if there is room.
 */
bool file_borrow(struct file *file);
uint64_t file_lent_bytes(struct file *file);
void file_repay(struct file *file);
/* Tells the policy of passes that the second copy served. Takes time; may overlap the others. */
void file_credit_passes(struct file *file, uint64_t bytes, unsigned passes);

/* ---- Changes. They block, so request threads must not make them. */

/* A change in progress, on the stack of the thread that makes it. */
struct change {
    struct list link;
    uint64_t first_page, end_page;
    bool is_pause;
    bool overtaken; /* pages were dropped meanwhile, so what it copied from them is void */
};

/* Whether a stat must come first, so that our change's time stamp hides no outside one. */
bool file_wants_check_before_change(struct file *file, bool changes_data);
/* Brackets anything that moves the file's ctime. Waits for nothing. */
void file_begin_change(struct file *file, struct change *change);
void file_end_change(struct file *file, struct change *change);
/*
 * Holds back writes while the caller stats the file on taking a lock. Resuming keeps the pages only
 * if the stat proves them right, and returns as file_observe does. `status` is NULL if it failed.
 */
void file_pause(struct file *file, struct change *pause);
bool file_resume(struct file *file, struct change *pause, const struct status *status);

struct write {
    int fd;
    const char *data;
    size_t size;
    uint64_t offset; /* for an append, set to where the data landed */
    bool appends;    /* `fd` has O_APPEND */

    size_t written_bytes;
    int error; /* why written_bytes is less than size */
};

void file_write(struct file *file, struct write *request);
int file_truncate(struct file *file, int fd, uint64_t size);
int file_allocate(struct file *file, int fd, int mode, uint64_t offset, uint64_t length);

/* ---- Reads */

enum {
    STREAMS_PER_HANDLE = 8
};

/* A run of reads that follow one another. */
struct stream {
    uint64_t next_offset, run_bytes;
    uint64_t ahead_page; /* read-ahead has been started up to here */
    uint32_t read_count, last_turn;
};

/* Kept, zeroed at first, by each open handle. Guarded by the file's lock. */
struct streams {
    struct stream each[STREAMS_PER_HANDLE];
    uint32_t turn;
};

struct page;

struct read {
    struct file *file;
    struct streams *streams; /* a warming read needs none */
    uint64_t offset;
    size_t size;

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

void read_init(struct read *read, struct file *file, struct streams *streams, uint64_t offset,
               size_t size);
/* Returns true if the cache holds every page. Otherwise it leaves no trace: call read_fetch. */
bool read_lookup(struct read *read);
/* Never blocks. Calls `done` once, on this thread or another. */
void read_fetch(struct read *read);
/* Points at the bytes that were read. Returns the number of parts, MAX_REQUEST_PAGES at most. */
int read_parts(const struct read *read, struct iovec *parts);
/* Lets go of the pages, after a successful read_lookup and after each `done`. */
void read_release(struct read *read);
/* Says that nobody will come for what was read ahead, so it may go when room is short. */
void file_abandon_readahead(struct file *file);

#endif
