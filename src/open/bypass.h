/* Uncached reads for a handle that is not current, from its descriptor or its snapshot. */
#ifndef CREMAFS_OPEN_BYPASS_H
#define CREMAFS_OPEN_BYPASS_H

#include "open/handle.h"

/* Returns the number of bytes, or a negative errno. May block. */
int bypass_read(struct handle *handle, char *buffer, size_t size, uint64_t offset,
                struct counters *counters);

#endif
