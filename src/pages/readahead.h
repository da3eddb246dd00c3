/* Starts the fills that a reader's pattern asks for, and drops those that nobody comes for. */
#ifndef CREMAFS_PAGES_READAHEAD_H
#define CREMAFS_PAGES_READAHEAD_H

#include "pages/state.h"

/* `fell_behind`: the read had to start a fill of its own. */
void readahead_extend(const struct read *read, bool fell_behind);

/* Both lock files in order to drop their pages, so the caller may hold none. */
void readahead_make_room(struct store *store);
void readahead_expire(struct store *store);

#endif
