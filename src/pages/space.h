/*
 * Address space for the arena's chunks.
 *
 * It is mapped in long stretches, and a chunk is given back without unmapping it: a change to the
 * mappings waits for every page fault in progress, and holds up all later ones.
 */
#ifndef CREMAFS_PAGES_SPACE_H
#define CREMAFS_PAGES_SPACE_H

#include <pthread.h>
#include <stdbool.h>

#include "base/huge.h"

#define CHUNK_BYTES HUGE_PAGE_BYTES

struct space {
    pthread_mutex_t lock; /* a leaf; guards the rest */
    size_t mapped_count, vacant_count;
    char **vacant; /* has room for every chunk */
};

void space_init(struct space *space);
/* Every chunk must have been given back. */
void space_free(struct space *space);
/* Returns an untouched chunk, aligned for a huge page, or NULL. */
char *space_take(struct space *space);
/* Its memory returns to the system. */
void space_give_back(struct space *space, char *chunk, bool was_split);
/* Keeps the kernel from making a chunk a huge page again, which would undo a release. */
void space_split(char *chunk);
/* Returns to the system the memory of whole system pages in part of a chunk. */
void space_release(char *start, size_t bytes);

#endif
