/*
 * Small objects of one size, packed into blocks. From malloc they would end up one to a page among
 * what a burst of work has left free, and keep all those pages in memory.
 */
#ifndef CREMAFS_BASE_SLAB_H
#define CREMAFS_BASE_SLAB_H

#include "base/list.h"
#include "base/lock.h"

struct slab {
    struct lock lock; /* a leaf */
    size_t object_bytes;
    struct list blocks; /* those with room, the next to be used first */
    size_t block_count; /* full ones too */
};

void slab_init(struct slab *slab);
/* Every object must have been given back. */
void slab_destroy(struct slab *slab);
/* `bytes` is the same at each call, and at most 1 KiB. Returns NULL without memory. */
void *slab_take(struct slab *slab, size_t bytes);
void slab_give_back(struct slab *slab, void *object);

#endif
