/* The filesystem, as the daemon sees it. */
#ifndef CREMAFS_FS_FS_H
#define CREMAFS_FS_FS_H

#include <fuse_lowlevel.h>

#include "backing/backing.h"
#include "pages/pages.h"

enum kernel_cache {
    KERNEL_CACHE_AUTO,
    KERNEL_CACHE_NEVER,
    KERNEL_CACHE_ALWAYS
};

struct plugin;
struct rules;

struct fs_config {
    struct store_config store;
    uint64_t meta_bytes;
    uint64_t ttl_ns, negative_ttl_ns;
    enum kernel_cache kernel_cache;
    bool serve_stale;
    unsigned max_read_bytes; /* the mount option of that name, or 0 */
    char metrics_label[64];  /* needs no escaping */
    struct plugin *plugin;   /* or NULL; stays the caller's */
};

struct fs;

/* Their user data is the struct fs. */
extern const struct fuse_lowlevel_ops fs_operations;

int fs_create(const struct fs_config *config, struct backing *backing, struct fs **fs);
/* Call it before mounting. A failure has been logged. */
int fs_open_tiers(struct fs *fs);
/* Call it once mounted, before any request but INIT. `mount_point` must outlive the fs. */
void fs_attach(struct fs *fs, struct fuse_session *session, const char *mount_point,
               bool can_map_direct);

/* The kernel refuses a buffer that could not hold the largest write and its headers. */
#define FS_REQUEST_BYTES (MAX_REQUEST_BYTES + 4 * KIB)
/* Call it once, after fs_attach. Returns what to poll for requests that no other thread takes. */
int fs_watch_device(struct fs *fs, int device_fd);
/* Takes a request as the kernel sent it. Returns true if it was a read that memory has answered. */
bool fs_answer_hit(struct fs *fs, const void *request, size_t size, int device_fd);

#define FS_TICK_NS (100 * MILLISECOND_NS)
/* Housekeeping, which never waits for the backing. */
void fs_tick(struct fs *fs, bool mounts_changed);

/* These three never block. The first takes a reference of its own, and accepts NULL. */
void fs_set_rules(struct fs *fs, struct rules *rules);
/* Holds the budget below `size` for now. UINT64_MAX lifts the ceiling. */
void fs_limit_size(struct fs *fs, uint64_t ceiling_bytes);
uint64_t fs_used_bytes(struct fs *fs);

/*
 * Stopping takes three steps. The first has the kernel write out what was changed through mappings.
 * The second refuses new work and waits for the rest, and returns false if some is stuck in the
 * backing; the third is then not safe. Requests must be served throughout the first two, since an
 * invalidation can wait for one.
 */
void fs_write_back(struct fs *fs, uint64_t deadline_ns);
bool fs_drain(struct fs *fs, uint64_t deadline_ns);
void fs_destroy(struct fs *fs);
/* Has a new daemon wait for our disk tier, rather than be refused. */
void fs_announce_stop(struct fs *fs);
/* After a drain: puts memory's pages into the disk tier, if there is one. */
void fs_save(struct fs *fs, uint64_t deadline_ns);

#endif
