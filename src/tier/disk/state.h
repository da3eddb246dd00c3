/* What the parts of the disk tier share. */
#ifndef CREMAFS_TIER_DISK_STATE_H
#define CREMAFS_TIER_DISK_STATE_H

#include "tier/disk/disk.h"
#include "tier/disk/folder.h"
#include "tier/disk/policy.h"

enum {
    DISK_BUFFERS = 6
};

/* A segment on its way to the disk. Its pages are served from here meanwhile. */
struct segment_buffer {
    struct list link; /* among the spare or the full ones, unless it is being filled */
    char *memory;
    uint32_t segment; /* NO_SEGMENT while spare */
    uint32_t filled_pages, written_pages;
    uint64_t spare_since_ns; /* 0 unless it is spare, and still has its memory */
};

/* Each is logged once. */
enum disk_error {
    DISK_DAMAGED,
    DISK_READ_FAILED,
    DISK_WRITE_FAILED,
    DISK_ERROR_KINDS
};

struct disk {
    struct tier tier;
    uint64_t capacity_bytes;
    struct folder folder;
    struct engine *engine;
    struct counters engine_counters; /* keeps our reads out of the backing's metrics */
    struct closer closer;            /* only its threads are used, by the engine */
    struct descriptor pages;         /* for the engine; its last reference is never put */
    char *buffer_memory;
    pthread_t writer;
    bool has_writer;
    atomic_bool has_logged[DISK_ERROR_KINDS];

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t work_arrived, progress;
    struct catalog catalog;
    struct disk_policy policy;
    struct segment_buffer buffers[DISK_BUFFERS];
    struct list spare_buffers, full_buffers;
    unsigned full_count;
    uint64_t granted_bytes; /* of reads that were let through since a buffer was last written */
    struct segment_buffer *filling;
    unsigned filling_threshold;  /* uses that a page needs to enter it */
    uint64_t paused_until_ns;    /* after a failed write, nothing is stored */
    uint64_t no_growth_until_ns; /* and for longer, the files do not grow */
    bool has_forgotten;          /* pages, since the index was last synced */
    bool has_stale_index;        /* a summary could not be written */
    struct list reads;           /* in flight, oldest first: see fetch.c, as for the next three */
    unsigned overdue_reads;
    bool has_logged_hang;
    uint64_t next_log_ns;
    bool wants_flush, is_stopping, is_removed;
};

static inline struct disk *disk_of(struct tier *tier)
{
    return container_of(tier, struct disk, tier);
}

/* Needs the lock. */
static inline bool disk_is_usable(const struct disk *disk)
{
    return !disk->is_removed && disk->overdue_reads == 0;
}

/* disk.c */
/* Counts an error, and logs the first of its kind. `error` is 0 for damage. */
void disk_report(struct disk *disk, enum disk_error kind, int error);
/* Needs the lock. Returns NULL for a segment that is wholly on the disk. */
struct segment_buffer *disk_buffer_of(struct disk *disk, uint32_t segment);

/* fetch.c */
bool disk_fetch(struct tier *tier, struct tier_fetch *fetch);

/* intake.c */
bool disk_await_room(struct tier *tier, uint64_t bytes, uint64_t deadline_ns);

/* writer.c */
void *disk_run_writer(void *argument);

#endif
