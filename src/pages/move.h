/*
 * Moving pages to the kernel's cache, so that a loan needs no room for a second copy.
 *
 * Once the kernel has been given a page, a placeholder takes its place in our cache. The policy and
 * the budget go on as if the page were here. A stray is a page that the kernel has without a
 * placeholder, as after an eviction; the lender has the kernel drop those soon.
 *
 * The kernel may reclaim a moved page, and retrieving can give one that is half read or dirty. So a
 * placeholder keeps a checksum, and a page that does not come back with it is simply a miss.
 */
#ifndef CREMAFS_PAGES_MOVE_H
#define CREMAFS_PAGES_MOVE_H

#include "pages/state.h"

enum {
    MAX_RETRIEVED_PAGES = MAX_REQUEST_BYTES / MIN_PAGE_BYTES
};

/* Returns whether pages can be moved from now on. Drops the racy ones if that is all it takes. */
bool move_begin(struct file *file, void *borrower);
/*
 * Makes the pages for a run of placeholders, from the kernel's copy. Returns how many of them it
 * has an answer for, which is NULL for a page that is lost. Blocks.
 */
unsigned move_retrieve(struct file *file, struct page *const *placeholders, struct page **pages,
                       unsigned count);

#endif
