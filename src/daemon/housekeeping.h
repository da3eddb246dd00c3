/* What the main thread does while the mount serves. Only a restart waits for the backing. */
#ifndef CREMAFS_DAEMON_HOUSEKEEPING_H
#define CREMAFS_DAEMON_HOUSEKEEPING_H

#include "daemon/daemon.h"

/* For a new mount, whose first requests can come before the first tick. */
void survey_spare_memory(struct daemon *daemon);
/* Returns on a signal to stop, or on an unmount. */
void keep_house(struct daemon *daemon);

#endif
