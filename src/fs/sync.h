/*
 * Collects the errors that a backing reports after a write has returned. Such an error puts every
 * cached page of the file in doubt, so both functions drop them. Both may block.
 */
#ifndef CREMAFS_FS_SYNC_H
#define CREMAFS_FS_SYNC_H

#include "fs/contents.h"
#include "fs/handle.h"

int sync_file(struct contents *contents, int fd, bool data_only);
/* What close() would do. */
int sync_flush(struct handle *handle);

#endif
