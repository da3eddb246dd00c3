/* Keeps nodes, names and facts within meta_size. */
#ifndef CREMAFS_FS_TRIM_H
#define CREMAFS_FS_TRIM_H

#include "fs/state.h"

/* Starts a trim in the background when the budget is nearly spent. Cheap otherwise. */
void trim_if_needed(struct fs *fs);

#endif
