/* The invariants of a cache at rest, checked from the inside. */
#include "fixture.h"
#include "lists.h"

#include "cache/expiry.h"

#include <stdlib.h>

struct totals {
    uint64_t entries, weight;
};

/* Each tag matches its slot, and each overflow count the entries that passed the bucket. */
static void check_buckets(const struct table *table)
{
    const struct table_array *array = table->array;
    size_t *passed = calloc(array->bucket_count, sizeof *passed);

    require(passed);
    for (size_t i = 0; i < array->bucket_count; i++) {
        for (unsigned slot = 0; slot < BUCKET_SLOTS; slot++) {
            const struct entry *entry = array->buckets[i].slots[slot];
            uint8_t tag = (uint8_t)(array->buckets[i].control >> (8 * slot));
            require(tag == (entry ? table_tag(entry->node.hash) : 0));
            size_t home = entry ? table_home(array, entry->node.hash) : i;
            for (; home != i; home = table_next(array, home))
                passed[home]++;
        }
    }
    for (size_t i = 0; i < array->bucket_count; i++) {
        uint64_t overflow = array->buckets[i].control >> BUCKET_OVERFLOW_SHIFT;
        require(overflow == passed[i] || overflow == UINT8_MAX);
    }
    free(passed);
}

/* Each entry can be found by its key, is known to the policy, and has not outstayed its time. */
static void check_shard(struct crema_cache *cache, struct shard *shard, struct totals *totals)
{
    size_t cursor = 0, count = 0;

    for (size_t i = 0; i < CLAIM_CHAINS; i++)
        require(!shard->claims[i]);
    require(shard->loads.count == 0 && shard->loads.reserved == 0);
    require(shard->entries.reserved == 0);
    for (struct entry *entry; (entry = table_iterate(&shard->entries, &cursor)); count++) {
        struct key key = make_key(cache, entry->key, entry->key_size);
        require(shard_of(cache, key.hash) == shard && table_find(&shard->entries, &key) == entry);
        require(entry->in_policy && entry->references > 0 && !entry->refreshing);
        require(cache->config.lifetime_ns ||
                !entry_expired(cache, entry, expiry_now_ns(cache) - WHEEL_TICK_NS));
        totals->weight += entry->node.weight;
    }
    require(count == shard->entries.count);
    totals->entries += count;
    if (shard->entries.array)
        check_buckets(&shard->entries);
}

/* Every seat is empty, and either open or closed. */
static void check_seats(const struct readers *readers)
{
    size_t free_seats = 0;

    for (const struct seat *seat = readers->first; seat; seat = seat->next) {
        require(seat->epoch == SEAT_FREE || seat->epoch == SEAT_CLOSED);
        require(seat->depth == 0 && seat->buffer.head == seat->buffer.tail);
        free_seats += seat->epoch == SEAT_FREE;
    }
    require(free_seats == count_open_seats());
}

size_t count_open_seats(void)
{
    size_t count = 0;

    for (const struct seat *seat = fixture.cache->readers.first_open; seat; seat = seat->next_open)
        count++;
    return count;
}

void check_structure(void)
{
    struct crema_cache *cache = fixture.cache;
    struct crema_stats now = stats();
    struct totals totals = {0};
    const char *broken = policy_check(cache->maintenance.policy);

    if (broken)
        ck_abort_msg("The policy is broken: %s", broken);
    for (size_t i = 0; i < SHARD_COUNT; i++)
        check_shard(cache, &cache->shards[i], &totals);
    require(totals.entries == now.entries && totals.weight == now.weight);
    require(now.weight <= now.maximum);
    require(wheel_count(&cache->maintenance.wheel) == (cache->expires ? now.entries : 0));
    require(cache->writes.head == cache->writes.tail);
    require(now.retired == 0 && cache->maintenance.retired_arrays.count == 0);
    check_seats(&cache->readers);
}
