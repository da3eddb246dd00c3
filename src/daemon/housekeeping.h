/* What the main thread does while the mount serves. None of it waits for the backing. */
#ifndef CREMAFS_DAEMON_HOUSEKEEPING_H
#define CREMAFS_DAEMON_HOUSEKEEPING_H

#include "daemon/loop.h"

/* Returns on a signal to stop, or on an unmount. */
void keep_house(struct fs *fs, const struct options *options, struct loop *loop, int signal_fd);

#endif
