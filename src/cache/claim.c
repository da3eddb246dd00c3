/* A shard's claims. */
#include "claim.h"

static size_t chain_of(const struct key *key)
{
    return key->hash / SHARD_COUNT % CLAIM_CHAINS;
}

struct claim *claim_find(const struct shard *shard, const struct key *key)
{
    struct claim *claim = shard->claims[chain_of(key)];

    while (claim && key_compare(&claim->key, key) != 0)
        claim = claim->next;
    return claim;
}

void claim_begin(struct shard *shard, struct claim *claim)
{
    while (claim_find(shard, &claim->key))
        pthread_cond_wait(&shard->claim_ended, &shard->lock);
    claim->next = shard->claims[chain_of(&claim->key)];
    shard->claims[chain_of(&claim->key)] = claim;
}

void claim_end(struct shard *shard, struct claim *claim)
{
    struct claim **link = &shard->claims[chain_of(&claim->key)];

    while (*link != claim)
        link = &(*link)->next;
    *link = claim->next;
    pthread_cond_broadcast(&shard->claim_ended);
}
