/* One snapshot of a mount's stats.json, whose keys docs/stats.md describes. */
#ifndef CREMACTL_FIGURES_H
#define CREMACTL_FIGURES_H

#include <jansson.h>

#include "mount.h"

/* Release the snapshot with json_decref. */
int figures_read(const struct mount *mount, json_t **figures);
/* A key that this daemon lacks, or a NULL snapshot, gives 0 or "". */
uint64_t figure(const json_t *figures, const char *key);
const char *figure_word(const json_t *figures, const char *key);
/* True once the kernel's cache may have answered reads, which nobody can count. */
bool figures_miss_kernel_hits(const json_t *figures);

#endif
