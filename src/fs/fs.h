/* The filesystem, as the daemon sees it: all of its parts, put together. */
#ifndef CREMAFS_FS_FS_H
#define CREMAFS_FS_FS_H

#include "ops/ops.h"

struct fs_config {
    struct store_config store;
    uint64_t meta_bytes;
    bool is_meta_size_given; /* if not, the metadata of cached files may draw on `size` */
    uint64_t ttl_ns, negative_ttl_ns, refresh_after_ns;
    enum kernel_cache kernel_cache;
    bool serve_stale, prefetch;
    unsigned max_read_bytes;  /* the mount option of that name, or 0 */
    char metrics_label[64];   /* needs no escaping */
    struct plugin *plugin;    /* or NULL; stays the caller's */
    uint64_t observer_bytes;  /* that the tree's observer will keep for each node */
    const struct status *top; /* as another daemon knew it; or NULL */
};

/* From the bottom up. Each part is given pointers to those below it that it uses. */
struct fs {
    struct counters counters;
    struct backing *backing;
    struct pools pools;
    struct store *store;
    struct tree tree;
    struct kernel kernel;
    struct open_files files;
    struct resolver resolver;
    struct checker checker;
    struct upkeep upkeep;
    struct control control;
    struct ops ops;
    bool checks_invariants;
    uint64_t stalls_ticked_ns, crowded_ns; /* by clock_awake_ns */
};

/* `config` must outlive it. A seed of 0 asks for a random one. */
int fs_create(const struct fs_config *config, struct backing *backing, struct fs **fs);
/* Housekeeping, every HOUSEKEEPING_TICK_NS. It never waits for the backing. */
void fs_tick(struct fs *fs, bool mounts_changed);
/*
 * The part of it that keeps calls going past those that hang. It may be called more often, and
 * returns whether the time of a tick has passed.
 */
bool fs_tick_stalls(struct fs *fs);

/*
 * Stops taking requests, and finishes all work but the waits for locks, which are parked. Returns
 * false if the deadline came first. Either way only the calling thread may use it until fs_resume.
 */
bool fs_pause(struct fs *fs, uint64_t deadline_ns);
void fs_resume(struct fs *fs);

/*
 * Stopping takes three steps:
 *  1. The kernel writes out dirty mappings. False: a file that may have lost some was logged.
 *  2. New work is refused, and the rest awaited. False: some is stuck in the backing.
 *  3. All is freed, which is safe only if none is stuck.
 * Requests must be served throughout the first two, since an invalidation can wait for one.
 */
bool fs_write_back(struct fs *fs);
bool fs_drain(struct fs *fs, uint64_t deadline_ns);
void fs_destroy(struct fs *fs);
/* After a drain: puts memory's pages into the disk tier, if there is one. */
void fs_save(struct fs *fs, uint64_t deadline_ns);

#endif
