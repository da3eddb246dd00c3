/*
 * A claim is the right to call a hook for one key. It is what makes the hook atomic with the
 * cache's change while no lock is held. Claims live with their callers, chained in each shard.
 */
#ifndef CREMA_CACHE_CLAIM_H
#define CREMA_CACHE_CLAIM_H

#include "core.h"

/* An entry that the policy or the wheel has let go of. */
struct victim {
    struct entry *entry;
    enum crema_cause cause;
};

/* Guarded by the shard's lock. */
struct claim {
    struct key key;
    struct claim *next;
    bool discarded;       /* the key was discarded while the hook ran */
    struct victim victim; /* left by maintenance, which never waits, for the claim's holder */
};

/* All of these need the shard's lock. */
struct claim *claim_find(const struct shard *shard, const struct key *key);
/* Waits, without the lock, until the key is unclaimed. */
void claim_begin(struct shard *shard, struct claim *claim);
void claim_end(struct shard *shard, struct claim *claim);

/* Any total order will do to take several claims without deadlock. */
static inline int key_compare(const struct key *a, const struct key *b)
{
    if (a->hash != b->hash)
        return a->hash < b->hash ? -1 : 1;
    if (a->size != b->size)
        return a->size < b->size ? -1 : 1;
    return a->size > 0 ? memcmp(a->bytes, b->bytes, a->size) : 0;
}

#endif
