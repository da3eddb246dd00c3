/* A directory's names at one moment, packed into an attribute. Positions are indexes into it. */
#ifndef CREMAFS_META_LISTING_H
#define CREMAFS_META_LISTING_H

#include <sys/types.h>

#include "meta/attribute.h"

struct listed {
    uint64_t inode; /* as users see it */
    mode_t type;
    const char *name;
    bool is_renewed; /* the backing's client got its attributes along with the listing */
};

/* Ready when zeroed. */
struct listing_builder {
    struct listing_buffer {
        char *bytes;
        size_t size, capacity;
    } records, names;
};

int listing_add(struct listing_builder *builder, const struct listed *listed);
/* Frees the builder. Returns NULL without memory. */
struct attribute *listing_finish(struct listing_builder *builder, uint64_t asked_ns);

uint64_t listing_count(const struct attribute *listing);
/* Returns false past the end. */
bool listing_get(const struct attribute *listing, uint64_t position, struct listed *listed);
/* Finds the name, or else one that differs only in case. Returns false if there is neither. */
bool listing_find(const struct attribute *listing, const char *name, uint64_t *position,
                  struct listed *listed);
/* Of its names in their order. Never 0. */
uint64_t listing_digest(const struct attribute *listing);
bool listed_is_dot(const struct listed *listed);

#endif
