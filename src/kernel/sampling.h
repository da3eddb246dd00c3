/*
 * Estimates the reads that the kernel's cache answers, which never reach us.
 *
 * A few pages are dropped from the kernel's copy. If a program then reads one, the kernel asks us
 * for it, and that counts for all the pages that it was drawn from. It is dropped again, to count
 * its next use too. Pages are drawn anew at each open, and at ticks while the file stays open.
 *
 * The stride between sampled pages follows the rate of reading, so that the work stays bounded.
 */
#ifndef CREMAFS_KERNEL_SAMPLING_H
#define CREMAFS_KERNEL_SAMPLING_H

#include "kernel/page_cache.h"

void sampling_init(struct kernel *kernel);
/* For a new cached handle. If it returns true, sampling_arm should come before the reply. */
bool sampling_open(struct page_cache *cache);
/* Drops the pages that were drawn. Waits for the kernel. */
void sampling_arm(struct page_cache *cache);
/* For each read that the kernel's cache sends. */
void sampling_note_read(struct page_cache *cache, uint64_t offset, size_t size);
/* At the last close, or when the file gets a writer. */
void sampling_end(struct page_cache *cache);

/* Once a tick, and then for each file that has a cached handle and may be sampled. */
void sampling_tick(struct kernel *kernel, uint64_t counted_pages, uint64_t missed_pages);
void sampling_review(struct page_cache *cache);

#endif
