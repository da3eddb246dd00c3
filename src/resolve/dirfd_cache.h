/*
 * Descriptors of the directories that were just walked to, so that work on many files in one does
 * not walk there for each. One follows its directory if that is moved outside, so it serves only
 * queries, and only for a fraction of `ttl`.
 */
#ifndef CREMAFS_RESOLVE_DIRFD_CACHE_H
#define CREMAFS_RESOLVE_DIRFD_CACHE_H

#include "backing/descriptor.h"

/* Short, since a descriptor keeps a filesystem below the top from being unmounted. */
#define DIRFD_LIFE_NS (250 * MILLISECOND_NS)

enum {
    DIRFD_SLOTS = 16
};

struct dirfd {
    uint64_t node_id, walked_ns;
    struct descriptor *descriptor;
};

/* Ready when zeroed. */
struct dirfd_cache {
    struct lock lock; /* a leaf */
    struct dirfd slots[DIRFD_SLOTS];
};

/* Gives a reference, or a NULL descriptor if none was walked to after this time. */
struct dirfd dirfd_cache_find(struct dirfd_cache *cache, uint64_t node_id, uint64_t after_ns);
/* Takes a reference of its own. */
void dirfd_cache_add(struct dirfd_cache *cache, struct dirfd dirfd);
void dirfd_cache_expire(struct dirfd_cache *cache, uint64_t now_ns);

#endif
