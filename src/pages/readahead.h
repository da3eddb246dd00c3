/* Spots sequential readers and keeps a growing window of fills in front of each. */
#ifndef CREMAFS_PAGES_READAHEAD_H
#define CREMAFS_PAGES_READAHEAD_H

#include "pages/state.h"

/* Whether a stream's last read ended where this one starts, inside a page. */
bool readahead_continues_page(const struct read *read);
/* Moves the read's stream on. */
void readahead_follow(struct read *read);
/* `fell_behind`: the read had to start a fill of its own. */
void readahead_extend(const struct read *read, bool fell_behind);

/* Both lock files in order to drop their pages, so the caller may hold none. */
void readahead_make_room(struct store *store);
void readahead_expire(struct store *store);

#endif
