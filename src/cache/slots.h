/* How the policy's lossy tables, which may have any size, turn a hash into a place. */
#ifndef CREMA_CACHE_SLOTS_H
#define CREMA_CACHE_SLOTS_H

#include <stdint.h>

/* Uses the low half of the hash, which leaves the high half for telling keys apart. */
static inline uint64_t slot_of(uint64_t hash, uint32_t slot_count)
{
    return ((hash & UINT32_MAX) * slot_count) >> 32;
}

#endif
