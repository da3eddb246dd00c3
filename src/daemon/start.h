/* Brings a daemon to the point of serving. Each failure has been logged. */
#ifndef CREMAFS_DAEMON_START_H
#define CREMAFS_DAEMON_START_H

#include "daemon/daemon.h"

/* Checks the options against the machine, and mounts. */
bool start_mount(struct daemon *daemon);
/* Goes on with another daemon's mount. After a failure, exit without touching that. */
bool start_takeover(struct daemon *daemon);
/* For both, once requests are served. */
void start_complete(struct daemon *daemon);

#endif
