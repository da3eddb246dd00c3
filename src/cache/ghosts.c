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

static uint32_t *ways_of(const struct ghosts *ghosts, uint64_t hash)
{
    return ghosts->buckets[slot_of(hash, ghosts->bucket_count)].ghosts;
}

void ghosts_add(struct ghosts *ghosts, uint64_t hash, unsigned stamp)
{
    uint32_t *ways = ways_of(ghosts, hash);

    for (int way = GHOST_WAYS - 1; way > 0; way--)
        ways[way] = ways[way - 1];
    ways[0] = fingerprint_of(hash) << STAMP_BITS | stamp;
}

/* GHOST_WAYS if the key has no ghost. */
static int find_way(const uint32_t *ways, uint64_t hash)
{
    int way = 0;

    while (way < GHOST_WAYS && ways[way] >> STAMP_BITS != fingerprint_of(hash))
        way++;
    return way;
}

bool ghosts_find(const struct ghosts *ghosts, uint64_t hash, unsigned *stamp)
{
    const uint32_t *ways = ways_of(ghosts, hash);
    int way = find_way(ways, hash);

    if (way < GHOST_WAYS)
        *stamp = ways[way] & STAMP_MASK;
    return way < GHOST_WAYS;
}

bool ghosts_take(struct ghosts *ghosts, uint64_t hash, unsigned *stamp)
{
    uint32_t *ways = ways_of(ghosts, hash);

    if (!ghosts_find(ghosts, hash, stamp))
        return false;
    for (int way = find_way(ways, hash); way < GHOST_WAYS; way++)
        ways[way] = way + 1 < GHOST_WAYS ? ways[way + 1] : 0;
    return true;
}
