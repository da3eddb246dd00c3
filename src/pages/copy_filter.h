/*
 * Chooses which reads of the backing leave their copy in the kernel's page cache.
 *
 * That cache is the next level below ours, and roughly an LRU. A loop over more than it holds gets
 * no hits from it, while a fixed part of the loop that fits would always hit. So each extent of a
 * file falls into one of 32 partitions by its hash, and only the first few of those keep their
 * copies. How many is found by simulating every choice on a sample of the pages. All keep them
 * unless fewer would clearly have hit more often lately.
 */
#ifndef CREMAFS_PAGES_COPY_FILTER_H
#define CREMAFS_PAGES_COPY_FILTER_H

#include "base/lock.h"

enum {
    COPY_PARTITIONS = 32,
    COPY_STACK_DEPTH = 4096 /* samples; 4 to 32 times the room */
};

/* Ready when zeroed, and then keeps every copy. */
struct copy_filter {
    struct lock lock;      /* a leaf; guards the rest */
    unsigned sample_shift; /* one page in 2^this is sampled */
    unsigned room_samples; /* what the kernel can hold; 0 if that is unknown or next to nothing */
    unsigned dropped_partitions;
    unsigned depth, samples_since_halving;
    unsigned hits[COPY_PARTITIONS];   /* had the partitions up to this one been kept */
    uint32_t stack[COPY_STACK_DEPTH]; /* a fingerprint and a partition each; the latest first */
};

void copy_filter_set_room(struct copy_filter *filter, uint64_t room_pages);
/* Takes note of a read. Returns whether its copy should stay. */
bool copy_filter_keeps(struct copy_filter *filter, uint64_t file_key, unsigned page_shift,
                       uint64_t first_page, unsigned page_count);

#endif
