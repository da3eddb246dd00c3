/*
 * kernel_cache=auto: lends memory for the kernel's copy of hot files, one whole file at a time.
 *
 * We keep every page, so the copy can go at any moment. It goes when the loans fit neither in the
 * budget nor in spare memory, the longest idle first.
 *
 * The kernel's hits never reach us, so the policy would take a lent file for a cold one. Two things
 * prevent that. Each open is credited as a pass over the file. And in a full cache the copy of a
 * file that stays open is dropped now and then, so that the pages in use are asked of us again.
 */
#ifndef CREMAFS_KERNEL_LENDING_H
#define CREMAFS_KERNEL_LENDING_H

#include "kernel/page_cache.h"

/* Whether a new read-only handle has a loan. If so, call lending_close at its end. */
bool lending_open(struct page_cache *cache);
void lending_close(struct page_cache *cache);
/* After a file's last close. */
void lending_drop_unlent(struct page_cache *cache);
/* For a kernel copy that is gone, or going. A loan that is held open stays. */
void lending_end(struct page_cache *cache);
/* Takes back the idle loan of a small file while metadata is short. */
void lending_save_metadata(struct page_cache *cache);
/* At each tick: keeps the copy of an open file within its loan. */
void lending_review(struct page_cache *cache);
/* After pages have arrived, and at each tick. Cheap while there is nothing to do. */
void lending_balance(struct kernel *kernel);

/* For a loan that another daemon made. It is idle at first. Returns false without memory. */
bool lending_restore(struct page_cache *cache);
/* For each restored handle that had it. */
void lending_restore_holder(struct page_cache *cache);

#endif
