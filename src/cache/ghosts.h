/* Ghosts: when each of the lately rejected keys was last used. */
#ifndef CREMA_CACHE_GHOSTS_H
#define CREMA_CACHE_GHOSTS_H

#include <stdbool.h>
#include <stdint.h>

enum {
    GHOST_WAYS = 4
};

struct ghost_bucket {
    uint32_t ghosts[GHOST_WAYS];
};

/* The owner supplies at least one bucket, zeroed. */
struct ghosts {
    struct ghost_bucket *buckets;
    uint32_t bucket_count;
};

void ghosts_add(struct ghosts *ghosts, uint64_t hash, unsigned stamp);
/* Gives the stamp of the key's ghost, or returns false. */
bool ghosts_find(const struct ghosts *ghosts, uint64_t hash, unsigned *stamp);
/* The same, and removes the ghost. */
bool ghosts_take(struct ghosts *ghosts, uint64_t hash, unsigned *stamp);

#endif
