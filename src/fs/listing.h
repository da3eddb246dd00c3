/* A directory's names at one moment, packed into a fact. Positions are indexes into it. */
#ifndef CREMAFS_FS_LISTING_H
#define CREMAFS_FS_LISTING_H

#include "fs/fact.h"

struct listed {
    uint64_t inode; /* as users see it */
    mode_t type;
    const char *name;
};

/* Reads the backing, and remembers the result. May block. */
int listing_load(struct fs *fs, struct node *directory, struct fact **listing);
uint64_t listing_count(const struct fact *listing);
/* Returns false past the end. */
bool listing_get(const struct fact *listing, uint64_t position, struct listed *listed);

#endif
