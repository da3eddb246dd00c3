/* What cremactl can have done to a file or a folder. Each may block. See base/steering.h. */
#ifndef CREMAFS_FS_STEER_FILE_H
#define CREMAFS_FS_STEER_FILE_H

#include "base/steering.h"
#include "fs/state.h"

int steer_status(struct fs *fs, struct node *node, struct steer_file *steer);
int steer_warm(struct fs *fs, struct node *node, struct steer_file *steer);
int steer_pin(struct fs *fs, struct node *node, struct steer_file *steer);
int steer_unpin(struct fs *fs, struct node *node, struct steer_file *steer);
/* Waits for the kernel, so it is not for the pool of ordinary calls. */
int steer_evict(struct fs *fs, struct node *node, struct steer_file *steer);

#endif
