/* A shard's list of claims. */
#include "claim.h"

int key_compare(const struct key *a, const struct key *b)
{
    if (a->hash != b->hash)
        return a->hash < b->hash ? -1 : 1;
    if (a->size != b->size)
        return a->size < b->size ? -1 : 1;
    return a->size > 0 ? memcmp(a->bytes, b->bytes, a->size) : 0;
}

struct claim *claim_find(const struct shard *shard, const struct key *key)
{
    struct claim *claim = shard->claims;

    while (claim && key_compare(&claim->key, key) != 0)
        claim = claim->next;
    return claim;
}

void claim_begin(struct shard *shard, struct claim *claim)
{
    while (claim_find(shard, &claim->key))
        pthread_cond_wait(&shard->claim_ended, &shard->lock);
    claim->next = shard->claims;
    shard->claims = claim;
}

void claim_end(struct shard *shard, struct claim *claim)
{
    struct claim **link = &shard->claims;

    while (*link != claim)
        link = &(*link)->next;
    *link = claim->next;
    pthread_cond_broadcast(&shard->claim_ended);
}
