/* What an administrator sees and does: the stats, and cremactl's requests. No FUSE here. */
#ifndef CREMAFS_CONTROL_CONTROL_H
#define CREMAFS_CONTROL_CONTROL_H

#include "base/ioctls.h"
#include "check/checker.h"
#include "control/metric.h"

/* Every raw number of a mount at one moment. The stats files are made from two of these. */
struct stats_sample {
    uint64_t age_ns; /* of the mount */
    uint64_t totals[COUNTER_KINDS];
    struct histogram load_ns, write_ns;
    struct store_stats store;
};

struct control {
    struct tree *tree;
    struct kernel *kernel;
    struct open_files *files;
    struct backing *backing;
    struct counters *counters;
    struct checker *checker;
    struct store *store;
    const char *kernel_cache, *metrics_label;
    uint64_t started_ns, restarts; /* of the mount */

    struct lock stats_lock;         /* a leaf */
    struct stats_sample stats_base; /* at the last reset */

    struct lock resize_lock; /* comes first, and is held throughout a resize */
    _Atomic uint64_t size_bytes, ceiling_bytes;
    atomic_bool has_resize_job;
    struct job resize_job;
};

/* stats.c. Neither waits for the backing. */
void stats_print(struct control *control, enum stats_format format, FILE *stream);
/* The text and the JSON count from now on. Metrics go on, since a scraper wants them monotonic. */
void stats_reset(struct control *control);

/* resize.c. Blocks until the memory has gone back. Gives -ENOSPC if the pins need more. */
int control_resize(struct control *control, uint64_t size_bytes);
/* Holds the budget below `size` for now, in the background. UINT64_MAX lifts the ceiling. */
void control_limit_size(struct control *control, uint64_t ceiling_bytes);

/* file_control.c. Each may block. Evicting waits for the kernel, so it is no ordinary call. */
typedef int file_action(struct control *control, struct node *node, struct control_file *request);
file_action control_status, control_warm, control_pin, control_unpin, control_evict;
void control_hottest(struct control *control, struct control_hot_files *hottest);

#endif
