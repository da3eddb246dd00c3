/*
 * kernel_cache=auto: lends budget to the kernel's page cache, one whole file at a time.
 *
 * The kernel's hits never reach us, so the policy would take a lent file for a cold one. Two things
 * prevent that. Each open counts as a pass, which is credited when the loan ends. And while a loan
 * is held open in a full cache, the kernel's copy is dropped now and then, so that the pages which
 * are really in use are asked of us again.
 */
#ifndef CREMAFS_FS_LENDING_H
#define CREMAFS_FS_LENDING_H

#include "fs/contents.h"

struct lender lending_hooks(struct fs *fs);

/* The rest need the tree's lock. */

/* Whether a new read-only handle may be a cached one. If so, call lending_close at its end. */
bool lending_open(struct contents *contents);
void lending_close(struct contents *contents);
/* For a kernel copy that is gone, or going. A loan that is held open stays. */
void lending_end(struct contents *contents);
/* Keeps the copy of an open file within its loan, should the file have grown. */
void lending_review(struct contents *contents);

#endif
