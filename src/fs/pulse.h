/*
 * A request that we have the kernel send us, to learn whether requests are still being answered.
 *
 * We ask for none of the top directory's pages, and the kernel's answer comes down the same queue
 * as every request. Unlike a stat of the mount, this cannot block, wait for the backing, or keep an
 * unmount from succeeding.
 */
#ifndef CREMAFS_FS_PULSE_H
#define CREMAFS_FS_PULSE_H

#include <stdatomic.h>

#include "fs/fs.h"

/* A request thread sets `has_returned`, which must outlive them all. Never blocks. */
int pulse_send(struct fs *fs, atomic_bool *has_returned);

#endif
