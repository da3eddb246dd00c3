#ifndef CREMAFS_FS_STATS_H
#define CREMAFS_FS_STATS_H

#include "fs/figure.h"
#include "fs/state.h"

/* Neither may be called with the tree's lock, and neither waits for the backing. */
void stats_print(struct fs *fs, enum stats_format format, FILE *stream);
/* The text and the JSON count from now on. Metrics go on, since a scraper wants them monotonic. */
void stats_reset(struct fs *fs);

#endif
