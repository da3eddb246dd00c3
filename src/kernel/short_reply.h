/*
 * A reply to the kernel's cache that ends before the size which the kernel has. It pads that with
 * zeros. It can learn the end from the reply too, but not if the file's attributes have changed
 * since the request. So the reply waits until the kernel has the smaller size.
 */
#ifndef CREMAFS_KERNEL_SHORT_REPLY_H
#define CREMAFS_KERNEL_SHORT_REPLY_H

#include "kernel/page_cache.h"

/*
 * `found_end` is where a read that began at `started_ns` found the backing's file to end, or
 * FILE_END if it went by our size. Waits for the kernel, two seconds at most.
 */
void short_reply_begin(struct page_cache *cache, uint64_t found_end, uint64_t started_ns);
void short_reply_end(struct page_cache *cache);

#endif
