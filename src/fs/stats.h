#ifndef CREMAFS_FS_STATS_H
#define CREMAFS_FS_STATS_H

#include "fs/state.h"

enum stats_format {
    STATS_TEXT,
    STATS_JSON
};

void stats_print(struct fs *fs, enum stats_format format, FILE *stream);

#endif
