#ifndef CREMAFS_BASE_FOLD_H
#define CREMAFS_BASE_FOLD_H

#include <stdint.h>

/* FNV-1a of a name in lower case, so that its spellings share a hash. Any bytes are accepted. */
uint64_t fold_hash(const char *name, uint64_t seed);

#endif
