/* Checks before mounting. Each failure is logged as one line: the cause, then the remedy. */
#ifndef CREMAFS_DAEMON_PREFLIGHT_H
#define CREMAFS_DAEMON_PREFLIGHT_H

#include "daemon/options.h"

/* Removes the mount at `path` if it is a cremafs whose daemon has gone. */
void preflight_remove_dead(const char *path);
/* Returns the absolute path, to be freed, or NULL. */
char *preflight_mount_point(const char *path);
bool preflight_pressure(const struct options *options);
bool preflight_system(const struct options *options);
/* Applies the options that restrict the backing. */
bool preflight_accept_backing(struct backing *backing, const struct options *options);
/* Opens and accepts it. Returns NULL on failure. */
struct backing *preflight_backing(const struct options *options);

#endif
