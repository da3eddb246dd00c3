/* What is known of one handle's reads. The file's lock guards it. */
#ifndef CREMAFS_PAGES_READER_H
#define CREMAFS_PAGES_READER_H

#include "pages/state.h"

/* Whether an earlier read ended where this one starts, inside a page. */
bool reader_continues_page(const struct read *read);
/* Once for each read. `has_missed`: some of its pages were not cached. */
void reader_follow(const struct read *read, bool has_missed);

#endif
