/*
 * Rebuilds from a dead daemon's journal the nodes and handles that the kernel still has. All that
 * is known of them has expired. Each open file is opened again by its name, and must prove to be
 * the same.
 */
#ifndef CREMAFS_RESTART_RECOVERY_H
#define CREMAFS_RESTART_RECOVERY_H

#include "restart/journal.h"

/* Into a filesystem that has never served. Logs a failure. */
bool recover(struct journal *journal, struct fs *fs);

#endif
