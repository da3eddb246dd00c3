/* Checks before mounting. Each failure is logged as one line: the cause, then the remedy. */
#ifndef CREMAFS_DAEMON_PREFLIGHT_H
#define CREMAFS_DAEMON_PREFLIGHT_H

#include "daemon/options.h"

/* Returns the absolute path, to be freed, or NULL. */
char *preflight_mount_point(const char *path);
bool preflight_system(const struct options *options);
/* Returns NULL on failure. */
struct backing *preflight_backing(const struct options *options);

#endif
