/*
 * A set-associative table of 4-byte ghosts: 17 bits of the key's hash above a 15-bit stamp. A
 * bucket is ordered from newest to oldest, with its empty ways (zero) last, and a full one drops
 * its oldest. About one look-up in 30,000 finds another key's ghost.
 */
#include "ghosts.h"

#include "slots.h"
#include "usage.h"

static uint32_t fingerprint_of(uint64_t hash)
{
    uint32_t fingerprint = hash >> (32 + STAMP_BITS);

    return fingerprint ? fingerprint : 1;
}

void ghosts_add(struct ghosts *ghosts, uint64_t hash, unsigned stamp)
{
    uint32_t *ways = ghosts->buckets[slot_of(hash, ghosts->bucket_count)].ghosts;

    for (int way = GHOST_WAYS - 1; way > 0; way--)
        ways[way] = ways[way - 1];
    ways[0] = fingerprint_of(hash) << STAMP_BITS | stamp;
}

bool ghosts_take(struct ghosts *ghosts, uint64_t hash, unsigned *stamp)
{
    uint32_t *ways = ghosts->buckets[slot_of(hash, ghosts->bucket_count)].ghosts;
    int way = 0;

    while (ways[way] >> STAMP_BITS != fingerprint_of(hash))
        if (++way == GHOST_WAYS)
            return false;
    *stamp = ways[way] & STAMP_MASK;
    for (; way < GHOST_WAYS - 1; way++)
        ways[way] = ways[way + 1];
    ways[way] = 0;
    return true;
}
