/* One snapshot of a mount's stats.json, whose keys docs/stats.md describes. */
#ifndef CREMACTL_METRICS_H
#define CREMACTL_METRICS_H

#include <jansson.h>

#include "mount.h"

/* Release the snapshot with json_decref. */
int metrics_read(const struct mount *mount, json_t **metrics);
/* A key that this daemon lacks, or a NULL snapshot, gives 0 or "". */
uint64_t metric(const json_t *metrics, const char *key);
const char *metric_word(const json_t *metrics, const char *key);
/* With the estimate of those that the kernel's cache answered. */
uint64_t metrics_all_hits(const json_t *metrics);
/* What follows a hit ratio to say how exact it is; "" if it is. */
const char *metrics_hits_caveat(const json_t *metrics);

#endif
