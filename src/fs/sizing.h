/* Changes of the budget on a live mount: by request, and under memory pressure. */
#ifndef CREMAFS_FS_SIZING_H
#define CREMAFS_FS_SIZING_H

#include "fs/state.h"

/* Blocks until the memory has gone back. Gives -ENOSPC if pins and open loans need more. */
int sizing_resize(struct fs *fs, uint64_t size_bytes);

#endif
