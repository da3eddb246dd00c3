/*
 * The data that this layer's modules share. Private to the layer, and to restart/state_pages.c.
 *
 * A file's version is the size, mtime and ctime that a stat gave. For one granule of the backing's
 * clock, another change could carry the same stamps. Pages loaded or written in that time are
 * "racy", as git calls it: no later stat can vouch for them, so they are served for one refresh
 * period and then read again.
 */
#ifndef CREMAFS_PAGES_STATE_H
#define CREMAFS_PAGES_STATE_H

#include "base/slab.h"
#include "pages/advisor.h"
#include "pages/copy_filter.h"
#include "pages/file_loan.h"
#include "pages/file_read.h"
#include "pages/pacer.h"
#include "pages/page.h"

/* See budget.h. */
struct budget {
    _Atomic uint64_t capacity_pages, resident_pages, lent_pages;
    _Atomic uint64_t spare_pages;                  /* see struct outside_memory */
    _Atomic uint64_t reserved_pages, pinned_pages; /* the slots, and those that hold a page */
    _Atomic uint64_t cached_files;                 /* that have a resident page */
    _Atomic uint64_t meta_pages;                   /* see store_lend_to_metadata */
    _Atomic uint64_t rival_pages; /* uses of files without a loan, see store_report_rivals */
    struct lock resize_lock;      /* comes before the cache's locks */
    _Atomic uint64_t cache_pages; /* the cache's maximum; changed under resize_lock */
};

/* See transit.h. */
struct transit {
    _Atomic uint64_t limit_pages;
    const struct budget *spare_room; /* if set, half of what that leaves unused comes on top */
    struct lock lock;                /* a leaf; guards the rest */
    _Atomic uint64_t used_pages;     /* may be read without it */
    struct aged_load load;           /* by weight, which is no less than the pages */
    uint64_t stalled_ns;             /* when a read last stalled */
    struct list waiting_reads;
    bool is_admitting; /* one thread starts the queued reads, so that they do not nest */
};

/* Memory outside the cache for pages that were read ahead and not yet asked for. */
struct readahead_pool {
    _Atomic uint64_t own_pages; /* beyond these it uses room that the cache does not need yet */
    _Atomic uint64_t used_pages;
    _Atomic uint64_t unused_pages;  /* of those: guesses that have arrived, and are not read yet */
    struct lock lock;               /* a leaf, under which a file's lock may only be tried */
    struct aged_load loading;       /* the fills in flight that began within the limit */
    _Atomic uint64_t stalled_pages; /* of those; may be read without the lock */
    struct list staged_fills;       /* done, and still holding pages */
    struct list prefetched_fills;   /* the same, of files that nobody has opened; oldest first */
    uint64_t prefetch_used,
        prefetch_used_ns; /* when that counter last moved; the ticking thread's */
};

enum {
    PACERS = 16,
    MAX_REREAD_RANGES = 256 /* while the queue is full, pages wait for their next use */
};

/* See reread.h. */
struct reread_queue {
    struct lock lock;                            /* a leaf */
    atomic_uint count;                           /* may be read without it */
    struct page_range ranges[MAX_REREAD_RANGES]; /* oldest first */
};

struct store {
    struct store_config config;
    unsigned page_shift;
    struct counters *counters;
    struct crema_cache *cache;
    struct slab entries; /* the cache's */
    struct engine *engine;
    struct tiers *tiers; /* or NULL */
    struct advisor *advisor;
    struct heat heat;
    uint64_t ticked_ns;
    struct arena arena;
    struct budget budget;
    struct transit transit, warming; /* apart, so that no program queues behind a warm */
    struct readahead_pool readahead;
    struct pacer pacers[PACERS]; /* by device, so that a submount seldom shares one */
    struct lock histories_lock;  /* a leaf */
    struct histories histories;
    struct reread_queue rereads;
    struct lock residency_lock;      /* a leaf; guards every file's lists of pages */
    _Atomic uint64_t snapshot_pages; /* see snapshot.h */
    _Atomic uint64_t run_end_key; /* the history key of the page that would continue the last run */
    struct copy_filter *copy_filter;
    _Atomic uint64_t kernel_room_pages; /* see struct outside_memory, as is the next */
    atomic_bool is_kernel_short;
    atomic_int whole_read_score; /* see small_file.h */
    uint64_t peak_meta_pages;    /* since the heap was last trimmed; the ticking thread's own */
    atomic_bool trace_failed;
    struct store_stats inherited; /* what earlier daemons of this mount counted */
};

#define LAST_PAGE UINT64_MAX

enum {
    PASSES_BEFORE_LOAN = 2
};

/* A file's cached pages. It is all that a compacted file keeps. Guarded by the residency lock. */
struct page_set {
    struct file *file;    /* NULL while it is compacted */
    uint64_t history_key; /* constant: see file_create */
    struct list trusted_pages;
    _Atomic uint64_t resident_pages; /* racy ones too; may be read without the lock */
    struct file_naming *naming;      /* see tiering.h; or NULL */
    _Atomic uint32_t folder_digest;  /* see file_adopt_folder_digest */
    /* Of a compacted file. */
    uint8_t passes;
    bool was_changed_while_cached;
};

/* Its lock guards all that is not atomic or constant. The atomics of a part change under it too. */
struct file {
    struct store *store;
    struct page_set *set;
    uint64_t id;
    atomic_uint references; /* the owner, and each fill in flight */
    struct lock lock;
    pthread_cond_t change_ended;
    struct list fills, changes;

    struct status version;
    uint64_t size;          /* the version's, moved along by our own changes */
    atomic_uint generation; /* see struct reader */
    _Atomic uint64_t checked_ns;
    atomic_bool has_shrunk, has_expired_pages;
    atomic_bool rests_on_mtime; /* as status_rests_on_mtime says of its version */

    struct {
        _Atomic uint64_t expire_after_write_ns, expire_after_access_ns;
        atomic_bool is_uncached;
    } settings;

    struct { /* see pinning.h */
        struct page **slots;
        _Atomic uint64_t slot_count;
    } pin;

    struct {
        uint64_t read_bytes; /* asked for since the pages were last dropped */
        uint64_t lent_pages;
        bool has_loaded_pages; /* of this version, so that we or the kernel may hold a copy */
    } use;

    struct {
        struct list pages;    /* guarded by the store's residency lock */
        uint64_t settled_ns;  /* pages that are loaded from then on are not racy */
        uint64_t since_ns;    /* when the oldest was loaded, or 0 */
        bool is_from_outside; /* some are of a version that was not ours */
    } racy;

    struct {                                  /* the changes made through this mount */
        unsigned change_count;                /* in progress */
        uint64_t changed_ns, changed_wall_ns; /* when the last one ended */
        bool changed_since_stat;              /* so `version` lacks its time stamps */
        bool was_changed_while_cached;        /* so some pages rest on our own account of it */
        bool has_skipped_check;               /* before one, so writes are not cached */
        bool has_failed_change;               /* which may have happened in part */
    } own;
};

/* See fill.h. */
struct fill {
    struct list link;        /* in the file */
    struct list staged_link; /* in the read-ahead pool, guarded by its lock */
    struct file *file;
    uint64_t first_page;
    unsigned page_count, held_pages, speculative_pages;
    unsigned missing_first, missing_end; /* the slots that the backing has to fill */
    bool is_done, is_racy;
    bool is_prefetched;
    bool stands_for_file;               /* in the counts, until a page of it is used or dropped */
    const struct read_pattern *guesser; /* or NULL; only ever compared, since it may be gone */
    unsigned stream;                    /* of the guesser */
    bool is_withdrawn;                  /* before it was sent */
    bool is_abandoned; /* for a tier that hangs, and may yet write into its pages */
    bool is_loading;   /* it counts in the read-ahead pool's `loading`, since loading_tick */
    uint32_t loading_tick;
    bool is_favoured; /* its pages skip admission */
    uint64_t started_ns;
    _Atomic uint64_t wanted_ns; /* when a reader was last heading this way; 0 if none is */
    struct fill_waiter *waiters;
    uint64_t length;
    struct transfer transfer;
    struct paced_read paced;
    struct tier_throttle throttle;
    struct page *pages[]; /* NULL once taken out */
};

/* The policy hashes only the first half, so a page's history outlives its file. */
struct page_key {
    uint64_t history_key, file_id;
};

static inline struct page_key page_key(const struct page_set *set, uint64_t file_id, uint64_t index)
{
    return (struct page_key){set->history_key + index, file_id};
}

/* The number of pages that hold the first `bytes` of a file. */
static inline uint64_t pages_for(const struct store *store, uint64_t bytes)
{
    return (bytes + store->config.page_bytes - 1) >> store->page_shift;
}

#endif
