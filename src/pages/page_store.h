/* The store: one cache and one budget, shared by the pages of every file. */
#ifndef CREMAFS_PAGES_PAGE_STORE_H
#define CREMAFS_PAGES_PAGE_STORE_H

#include <crema/cache.h>
#include <stdio.h>

#include "backing/engine.h"
#include "backing/status.h"
#include "pages/advisor.h"
#include "pages/heat.h"
#include "predict/history.h"
#include "tier/tiers.h"

#define MIN_PAGE_BYTES (4 * KIB)
#define MAX_PAGE_BYTES MIB
#define MAX_REQUEST_BYTES MIB
#define SMALL_FILE_BYTES (512 * KIB)
enum {
    MAX_REQUEST_PAGES = MAX_REQUEST_BYTES / MIN_PAGE_BYTES + 1
};

struct store_config {
    uint64_t size_bytes, page_bytes, readahead_bytes;
    uint64_t expire_after_write_ns, expire_after_access_ns; /* 0: off */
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
    uint64_t capacity_bytes, resident_bytes, pinned_bytes, lent_bytes, readahead_bytes,
        unused_bytes;
    struct tier_stats tiers[TIER_KINDS];
    const char *engine;
};

struct store;

int store_create(const struct store_config *config, struct counters *counters,
                 struct store **store);
/* Call it before any file is made. A failure has been logged. See tiers_create_in_time. */
int store_open_tiers(struct store *store, struct backing *backing, bool has_deadline);
/* NULL if there are none. */
struct tiers *store_tiers(const struct store *store);
/* Waits for the fills in flight. Returns false if the deadline came first. */
bool store_drain(struct store *store, uint64_t deadline_ns);
/* Every file must have been released. Accepts NULL. */
void store_destroy(struct store *store);
/* Expires pages and drops read-ahead that nobody came for. Call it a few times a second. */
void store_tick(struct store *store);
/* Has reads go past those that hang: see load.h. Call it once a tick. */
void store_tick_stalls(struct store *store);
void store_get_stats(struct store *store, struct store_stats *stats);
const struct store_config *store_config(const struct store *store);
struct advisor *store_advisor(const struct store *store);
const struct heat *store_heat(const struct store *store);
/* Files up to this size are loaded and admitted whole. */
uint64_t store_small_file_bytes(const struct store *store);
/* Whether programs have lately read such files to their end. */
bool store_expects_whole_reads(const struct store *store);
/* The parts that programs have been reading of such files. */
struct footprint store_predict_places(struct store *store, struct file_group group,
                                      uint64_t file_bytes);
bool store_has_room_to_prefetch(struct store *store, uint64_t bytes);

/* ---- The budget */

struct store_usage {
    uint64_t resident_bytes, pinned_bytes, cached_files;
    uint64_t filtered_bytes; /* of the backing's kernel copy, dropped so far for want of room */
    bool is_full;            /* or so nearly that a little more metadata would evict pages */
};

/* Cheap, unlike store_get_stats. */
struct store_usage store_usage(const struct store *store);
/* Sets aside budget for metadata, in place of the last amount. Returns how much it could. */
uint64_t store_lend_to_metadata(struct store *store, uint64_t bytes);

/* What the machine, or the daemon's cgroup, has beside the budget. */
struct outside_memory {
    bool is_short;        /* the kernel is reclaiming its page cache fast */
    uint64_t room_bytes;  /* to which that cache can grow, or 0 if unknown: see copy_filter.h */
    uint64_t spare_bytes; /* that loans may take when the budget has no room for them */
};

void store_note_memory(struct store *store, struct outside_memory memory);
/* Goes no lower than what is pinned. Blocks while it evicts and gives memory back. */
void store_resize(struct store *store, uint64_t size_bytes);

#endif
