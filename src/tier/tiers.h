/*
 * The tiers below memory: all that the layers above see of them.
 *
 * A tier holds pages under a *name*, which stands for one version of one file. A changed file has a
 * new name, so a tier never judges freshness. Whatever goes wrong in a tier is a miss.
 *
 * Any thread may make any call. Unless it says that it blocks, a call takes only the tiers' own
 * short locks, and no callback runs inside it or under those locks.
 */
#ifndef CREMAFS_TIER_TIERS_H
#define CREMAFS_TIER_TIERS_H

#include "backing/backing.h"
#include "backing/engine.h"
#include "base/units.h"

#define TIER_MIN_DISK_BYTES (4 * MIB)
#define TIER_MAX_DISK_BYTES (8 * MIB * MIB)
enum {
    TIER_MAX_RUN_PAGES = 257,
    TIER_MAX_SERVERS = 64,
    TIER_DIGEST_BYTES = 16
};

/* The strings are not used after tiers_create. */
struct tiers_config {
    const char *disk_path; /* NULL: no disk tier */
    uint64_t disk_bytes;
    const char *shared_servers; /* HOST:PORT+HOST:PORT; NULL: no shared tier */
    const char *shared_key_path;
    const char *shared_name; /* NULL: made from the backing's mount source and sub-path */
    uint64_t page_bytes;
    enum engine_kind engine;
};

enum tier_kind {
    TIER_DISK,
    TIER_SHARED,
    TIER_KINDS
};

/* All zero for a tier that is not set. */
struct tier_stats {
    uint64_t hits, misses; /* pages that it was asked for */
    uint64_t read_bytes, write_bytes;
    uint64_t drops;      /* pages not stored because the tier was behind or unavailable */
    uint64_t rejections; /* disk: pages that lost at admission; shared: not confirmed by a stat */
    uint64_t errors;     /* failed calls, and pages that were damaged or forged */
    uint64_t timeouts, evictions, resident_bytes, capacity_bytes, index_bytes; /* disk only */
    bool is_set_aside;                                                         /* disk only */
    uint64_t servers, servers_up;                                              /* shared only */
};

struct tiers;

/*
 * Sets *tiers to NULL if neither tier is set. A failure has been logged, in one line that names the
 * cause. Blocks while it loads the disk tier's index, and starts threads. `backing` outlives it.
 */
int tiers_create(const struct tiers_config *config, struct backing *backing, struct tiers **tiers);
/* The same, but gives up on a disk that hangs. The strings must then last as long as the process.
 */
int tiers_create_in_time(const struct tiers_config *config, struct backing *backing,
                         struct tiers **tiers);
/* Has a new daemon wait for our disk folder, rather than be refused. Call it once unmounted. */
void tiers_announce_stop(struct tiers *tiers);
/*
 * After a drain, lets another daemon have the disk folder, or takes it back. If that fails, the
 * disk tier stores nothing more. Accepts NULL.
 */
void tiers_lend(struct tiers *tiers, bool is_lent);
/*
 * Blocks until fetches have ended, and what was offered, published or forgotten so far has reached
 * its tier. Returns false if the deadline came first. The tiers stay usable.
 */
bool tiers_drain(struct tiers *tiers, uint64_t deadline_ns);
/* Blocks for as long as a drain would. Accepts NULL, as do tiers_have and tiers_lend. */
void tiers_destroy(struct tiers *tiers);
/* Gives up on the reads that the disk has not answered in time. Accepts NULL. */
void tiers_tick(struct tiers *tiers);
bool tiers_have(const struct tiers *tiers, enum tier_kind kind);
void tiers_get_stats(struct tiers *tiers, enum tier_kind kind, struct tier_stats *stats);

/* ---- Names */

/* Plain bytes without padding: copy and compare it freely. */
struct tier_name {
    uint8_t digests[TIER_KINDS][TIER_DIGEST_BYTES];
    uint64_t file_bytes, inode;
};

/*
 * `path` leads from the top to the file: names that each end with a NUL, as backing_walk takes
 * them, `path_bytes` in all. Takes about a microsecond.
 */
void tiers_name(struct tiers *tiers, const char *path, size_t path_bytes,
                const struct status *status, struct tier_name *name);
/*
 * Later fetches miss what was stored under the name so far. The caller sees to it that no page from
 * before is offered afterwards. The disk and the servers learn of it in the background.
 */
void tiers_forget(struct tiers *tiers, const struct tier_name *name);
/*
 * For a version that has ended, or has left its path: `status` is what the name was made from. Its
 * room on the disk is freed. If the backing may lack a ctime the name can come back with other
 * bytes, so then this is tiers_forget.
 */
void tiers_retire(struct tiers *tiers, const struct tier_name *name, const struct status *status);
uint64_t tiers_pages_on_disk(struct tiers *tiers, const struct tier_name *name);

/* ---- Fetching */

struct tier_page {
    /*
     * A whole page, aligned to 4 KiB. If it is not found, the part within the file may be
     * overwritten. Bytes past the end of the file are zeroed or left alone.
     */
    char *data;
    bool is_found;           /* set by the fetch */
    uint64_t loaded_wall_ns; /* if found: no later than when the backing gave it, or than now */
};

struct tier_fetch {
    struct tier_name name;
    uint64_t first_page;
    unsigned page_count; /* 1 to TIER_MAX_RUN_PAGES, all within the file */
    struct tier_page *pages;
    uint64_t oldest_wall_ns; /* pages loaded before this are misses; 0 takes any */
    /* Runs on a thread of the tiers, and must not wait for the backing. */
    void (*done)(struct tier_fetch *fetch);
    /* Runs once at most, in tiers_tick and before `done`, if the disk hangs. It has the pages
     * still. */
    void (*overdue)(struct tier_fetch *fetch);

    unsigned found_count; /* set by the fetch */

    /* The tiers' own. */
    struct tiers *tiers;
    struct tier **next_tier;
    unsigned found_before;
    struct job job;
};

/*
 * Tries the disk, then the servers for what is left. Returns true if `done` will be called, perhaps
 * before this returns. Returns false if the fetch is over already: there was nothing to try, or all
 * that there was lay in a write buffer, so look at found_count then too.
 *
 * Call it for every run that is about to be read from the backing. That is how the disk tier learns
 * frequencies.
 */
bool tiers_fetch(struct tiers *tiers, struct tier_fetch *fetch);

/* ---- Storing */

/* A completed backing read that waits for room in the tiers' write queues. */
struct tier_throttle {
    uint64_t bytes;
    /* Runs on a thread of the tiers, and must not wait for the backing. */
    void (*done)(struct tier_throttle *throttle);

    /* The tiers' own. */
    struct tiers *tiers;
    uint64_t queued_ns;
    struct job job;
};

/*
 * Call it when a backing read completes, before its pages are published or enter memory, and do
 * both in `done`. Returns false, and never calls `done`, if the caller may go on at once.
 */
bool tiers_throttle(struct tiers *tiers, struct tier_throttle *throttle);

/* A page that is known to belong to the named version. Only the part within the file is read. */
struct tier_offer {
    const struct tier_name *name;
    uint64_t page;
    const char *data;
    uint64_t loaded_wall_ns;
};

/* Copies a page that leaves memory, unless the disk tier has it, rejects it or is behind. */
void tiers_offer(struct tiers *tiers, const struct tier_offer *offer);
/*
 * As tiers_offer, but passes admission, and blocks while the writer is behind. Returns false if no
 * more should be tried: the deadline has passed, or there is no working disk tier.
 */
bool tiers_save(struct tiers *tiers, const struct tier_offer *offer, uint64_t deadline_ns);

/* A run of pages that the backing has just given. They are held by reference, and never changed. */
struct tier_publication {
    struct tier_name name;
    struct status status;      /* that the name was made from */
    struct descriptor *source; /* the tiers take a reference of their own */
    uint64_t loaded_wall_ns;   /* when the read began */
    uint64_t first_page;
    unsigned page_count; /* 1 to TIER_MAX_RUN_PAGES, all within the file */
    const char **pages;
    /* Runs on a thread of the tiers, once they have no more use for this and its pages. */
    void (*release)(struct tier_publication *publication);

    struct list link; /* the tiers' own */
};

/*
 * Sends the pages to the servers if a later stat through `source` still shows `status`. Returns
 * false, and never calls `release`, if the stamps were too fresh or the shared tier cannot take it.
 */
bool tiers_publish(struct tiers *tiers, struct tier_publication *publication);

#endif
