/* The order of the state's parts, and the counters. */
#ifndef CREMAFS_RESTART_STREAM_H
#define CREMAFS_RESTART_STREAM_H

#include "restart/state.h"

/* Changes nothing, so the filesystem can resume. Returns a negative errno. */
int state_write(struct state *state);
/* Into a filesystem that has never served. Logs a failure, after which the process must exit. */
bool state_read(struct state *state);

#endif
