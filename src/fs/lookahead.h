/*
 * Look-ahead: when the names of a listing are being looked up one by one, as by `ls -l`, tar or
 * rsync, the next ones are looked up in parallel. A plain `ls` never sets it off.
 */
#ifndef CREMAFS_FS_LOOKAHEAD_H
#define CREMAFS_FS_LOOKAHEAD_H

#include "fs/state.h"

/* A look-up of this name has to go to the backing. Never blocks. */
void lookahead_note_miss(struct fs *fs, struct node *directory, const char *name);

#endif
