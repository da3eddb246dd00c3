/*
 * The extents that W-TinyLFU would hold, if it ran the kernel's cache of the backing. It is a cache
 * of keys alone, each weighed by its extent's pages. It does no locking of its own.
 */
#ifndef CREMAFS_PAGES_HOT_EXTENTS_H
#define CREMAFS_PAGES_HOT_EXTENTS_H

#include <stdbool.h>
#include <stdint.h>

struct file_extent {
    uint64_t key; /* well mixed */
    uint64_t page_count;
};

struct hot_extents;

/* Returns NULL without memory. A seed of 0 is a random one. */
struct hot_extents *hot_extents_create(uint64_t seed);
/* Accepts NULL. */
void hot_extents_destroy(struct hot_extents *hot);
void hot_extents_resize(struct hot_extents *hot, uint64_t capacity_pages);
/* Takes note of a read that starts in the extent. Returns whether that is hot. */
bool hot_extents_note(struct hot_extents *hot, struct file_extent extent, uint64_t first_page,
                      unsigned page_count);

#endif
