/* Keys that are chosen to collide, and the table's probe lengths, which stand in for its speed. */
#include "fixture.h"

#include "cache/core.h"

enum {
    CHOSEN = 2500
};

static double mean_probe_length(void)
{
    uint64_t probes = 0, entries = 0;

    for (size_t i = 0; i < SHARD_COUNT; i++) {
        const struct table *table = &fixture.cache->shards[i].entries;
        size_t cursor = 0;
        for (const struct entry *entry; (entry = table_iterate(table, &cursor)); entries++)
            probes += table_probe_length(table, entry);
    }
    return (double)probes / (double)entries;
}

/* A search for an absent key goes on while buckets have overflowed. */
static double mean_miss_length(void)
{
    uint64_t probes = 0, buckets = 0;

    for (size_t i = 0; i < SHARD_COUNT; i++) {
        const struct table_array *array = fixture.cache->shards[i].entries.array;
        for (size_t home = 0; home < array->bucket_count; home++, buckets++, probes++) {
            for (size_t at = home; array->buckets[at].control >> BUCKET_OVERFLOW_SHIFT; probes++) {
                at = table_next(array, at);
                require(at != home);
            }
        }
    }
    return (double)probes / (double)buckets;
}

static void open_with_random_seed(uint64_t maximum)
{
    struct crema_config config = fixture_config((struct crema_config){.maximum = maximum});

    close_cache();
    config.seed = 0;
    require(crema_create(&config, &fixture.cache) == 0);
}

START_TEST(keys_that_collide_in_one_cache_work_there_and_scatter_in_the_next)
{
    static uint64_t keys[CHOSEN];

    /* With the secret in hand: one shard, and the first few of its buckets. */
    open_with_random_seed(CHOSEN);
    for (uint64_t key = 0, count = 0; count < CHOSEN; key++) {
        uint64_t hash = make_key(fixture.cache, &key, sizeof key).hash;
        if (hash % SHARD_COUNT == 0 && hash >> 59 == 0)
            insert(keys[count++] = key, 1);
    }
    ck_assert_double_gt(mean_probe_length(), 50);
    for (size_t i = 0; i < CHOSEN; i += 2)
        discard(keys[i]);
    for (size_t i = 0; i < CHOSEN; i++)
        require(peek(keys[i]) == i % 2);

    open_with_random_seed(CHOSEN);
    for (size_t i = 0; i < CHOSEN; i++)
        insert(keys[i], 1);
    ck_assert_double_lt(mean_probe_length(), 1.2);
}
END_TEST

START_TEST(keys_that_differ_in_few_bits_scatter)
{
    for (unsigned shift = 0; shift <= 52; shift += 13) {
        open_cache((struct crema_config){.maximum = CHOSEN});
        for (uint64_t i = 0; i < CHOSEN; i++)
            insert(i << shift, 1);
        ck_assert_double_lt(mean_probe_length(), 1.2);
    }
}
END_TEST

START_TEST(probes_stay_short_under_churn_at_any_size)
{
    for (uint64_t maximum = 1000; maximum <= 10000; maximum *= 10) {
        open_cache((struct crema_config){.maximum = maximum});
        insert_range(0, maximum);
        for (uint64_t key = 0; key < 4 * maximum; key++) {
            discard(key);
            insert(key + maximum, 1);
        }
        ck_assert_double_lt(mean_probe_length(), 1.3);
        ck_assert_double_lt(mean_miss_length(), 2);
    }
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        keys_that_collide_in_one_cache_work_there_and_scatter_in_the_next,
        keys_that_differ_in_few_bits_scatter,
        probes_stay_short_under_churn_at_any_size,
    };
    return run_tests("collisions", tests, LENGTH(tests));
}
