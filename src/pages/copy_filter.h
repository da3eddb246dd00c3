/*
 * Chooses which reads of the backing leave their copy in the kernel's page cache.
 *
 * That cache is the next level below ours, and roughly an LRU. A scan flushes its hot pages. A
 * loop over more than it holds never hits, though a fixed part of the loop always would.
 *
 * So each extent of a file falls into a partition, and only the first so many of those keep their
 * copies. The hot extents come first. Among hot and cold alike the order is by hash, so that a
 * fixed part can be kept even of files that are too many for hot_extents.h. How many partitions to
 * keep is found by simulating every choice on a sample of the pages. Filtering starts, and ends,
 * only when that would clearly have hit more often lately.
 */
#ifndef CREMAFS_PAGES_COPY_FILTER_H
#define CREMAFS_PAGES_COPY_FILTER_H

#include <stdbool.h>
#include <stdint.h>

struct copy_filter;

struct copy_read {
    uint64_t file_key, file_pages;
    uint64_t first_page;
    unsigned page_count;
};

/* Returns NULL without memory. The filter keeps every copy until it is told of the room. */
struct copy_filter *copy_filter_create(unsigned page_shift, uint64_t seed);
/* Accepts NULL. */
void copy_filter_destroy(struct copy_filter *filter);
void copy_filter_set_room(struct copy_filter *filter, uint64_t room_pages);
/* Takes note of a read. Returns whether its copy should stay. */
bool copy_filter_keeps(struct copy_filter *filter, struct copy_read read);
uint64_t copy_filter_dropped_pages(const struct copy_filter *filter);

#endif
