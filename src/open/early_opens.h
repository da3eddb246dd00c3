/*
 * Descriptors that a prefetch opened, and that wait a moment for the program's open. A file that
 * is cached only in part cannot be deferred, so its open would cost a round trip.
 *
 * All of this needs the tree's lock.
 */
#ifndef CREMAFS_OPEN_EARLY_OPENS_H
#define CREMAFS_OPEN_EARLY_OPENS_H

#include "open/handle.h"

/* While a file is open, removing it on another host can fail or leave a hidden name. */
#define EARLY_OPEN_NS (500 * MILLISECOND_NS)

/* Becomes the descriptor's owner, with a reference of its own. Returns false if too many wait. */
bool early_open_offer(struct contents *contents, struct opened opened, uint64_t identity);
/* Gives the descriptor if it leads to the cached version and was opened as this user, or none. */
struct opened early_open_take(struct contents *contents, uint64_t identity);
void early_open_close(struct contents *contents);
/* Closes those that were offered before this time, and returns whether there were any. */
bool early_opens_close(struct open_files *files, uint64_t before_ns);

#endif
