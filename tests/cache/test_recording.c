/* Which hits reach the policy: all of them, but under contention or overload. */
#include "fixture.h"

#include "cache/core.h"

#include <unistd.h>

enum {
    KEYS = 5000,
    MAXIMUM = 500,
    REQUESTS = 60000,
    TURNS = 20
};

static uint64_t next_key(uint64_t *random)
{
    return random_below(random, 1 + random_below(random, 1 + random_below(random, KEYS)));
}

static uint64_t hits_of_the_bare_policy(void)
{
    static struct policy_node nodes[KEYS];
    static bool resident[KEYS];
    struct policy *policy = policy_create(&(struct policy_config){.maximum = MAXIMUM, .seed = 1});
    uint64_t random = 1, hits = 0;
    bool rejected;

    require(policy);
    for (int i = 0; i < REQUESTS; i++) {
        uint64_t key = next_key(&random);
        if (resident[key]) {
            hits++;
            policy_touch(policy, &nodes[key]);
            continue;
        }
        nodes[key] = (struct policy_node){.hash = make_key(fixture.cache, &key, sizeof key).hash,
                                          .weight = 1};
        policy_add(policy, &nodes[key]);
        resident[key] = true;
        for (struct policy_node *victim; (victim = policy_evict(policy, &rejected));)
            resident[victim - nodes] = false;
    }
    policy_destroy(policy);
    return hits;
}

static void *take_a_turn(void *random)
{
    for (int i = 0; i < REQUESTS / TURNS; i++) {
        uint64_t key = next_key(random);
        if (!find(key))
            insert(key, 1);
    }
    return NULL;
}

START_TEST(requests_in_turn_hit_exactly_as_the_bare_policy_does)
{
    uint64_t random = 1;

    open_cache((struct crema_config){.maximum = MAXIMUM, .seed = 1});
    for (int turn = 0; turn < TURNS; turn++)
        pthread_join(start_thread(take_a_turn, &random), NULL);
    ck_assert_uint_eq(stats().unrecorded_hits, 0);
    ck_assert_uint_eq(stats().hits, hits_of_the_bare_policy());
}
END_TEST

START_TEST(bursts_of_hits_with_short_pauses_are_all_recorded)
{
    open_cache((struct crema_config){.maximum = 256});
    insert_range(0, 256);
    for (int burst = 0; burst < 300; burst++) {
        require(crema_enter(fixture.cache) == 0);
        for (uint64_t key = 0; key < 256; key++)
            require(crema_find(fixture.cache, &key, sizeof key, 0));
        crema_leave(fixture.cache);
        usleep(50);
    }
    ck_assert_uint_eq(stats().unrecorded_hits, 0);
}
END_TEST

START_TEST(an_unsampled_hit_is_recorded_amid_an_overload)
{
    open_cache((struct crema_config){.maximum = 10});
    insert(1, 1);
    require(crema_enter(fixture.cache) == 0);
    readers_own_seat(&fixture.cache->readers)->buffer.skip = OVERLOAD_SKIP;
    crema_leave(fixture.cache);
    find(1);
    ck_assert_uint_eq(stats().unrecorded_hits, 1);
    find_with(1, CREMA_FIND_UNSAMPLED);
    ck_assert_uint_eq(stats().unrecorded_hits, 1);
}
END_TEST

static void *hit_often(void *unused)
{
    for (int i = 0; i < 2 * READ_BUFFER_SLOTS; i++)
        require(find(1) == 1);
    return unused;
}

START_TEST(hits_take_no_lock)
{
    open_cache((struct crema_config){.maximum = 10, .expire_after_access_ns = SECOND_NS});
    insert(1, 1);
    pthread_mutex_lock(&fixture.cache->maintenance.lock);
    for (size_t i = 0; i < SHARD_COUNT; i++)
        pthread_mutex_lock(&fixture.cache->shards[i].lock);
    pthread_join(start_thread(hit_often, NULL), NULL);
    for (size_t i = 0; i < SHARD_COUNT; i++)
        pthread_mutex_unlock(&fixture.cache->shards[i].lock);
    pthread_mutex_unlock(&fixture.cache->maintenance.lock);
    ck_assert_uint_eq(stats().unrecorded_hits, READ_BUFFER_SLOTS);
}
END_TEST

/* Offers hits at a steady pace on a clock of its own, and returns the percentage recorded. */
static uint64_t recorded_percent(uint64_t interval_ns, uint64_t hits_per_addition, uint64_t rivals)
{
    enum {
        HITS = 1000 * 1000
    };
    static struct read_buffer buffer;
    static struct traffic traffic;
    static uint64_t now_ns;
    uint64_t hashes[READ_BUFFER_SLOTS], recorded = 0, counted = 0;

    for (uint64_t hit = 1; hit <= HITS; hit++) {
        now_ns += interval_ns;
        if (!read_buffer_offer(&buffer, hit))
            continue;
        traffic.additions += hit / hits_per_addition - counted / hits_per_addition;
        traffic.hits += (hit - counted) * rivals;
        counted = hit;
        read_buffer_pace(&buffer, &traffic, now_ns);
        recorded += read_buffer_take(&buffer, hashes);
    }
    return (recorded * 100 + HITS / 2) / HITS;
}

START_TEST(only_an_overload_of_hits_is_sampled)
{
    const uint64_t never = UINT64_MAX;

    ck_assert_uint_eq(recorded_percent(200, never, 0), 100);
    ck_assert_uint_eq(recorded_percent(10, 30, 0), 100);
    ck_assert_uint_eq(recorded_percent(1000, never, 1), 100);
    ck_assert_uint_le(recorded_percent(20, never, 0), 1);
    ck_assert_uint_ge(recorded_percent(2000, never, 0), 95);
    ck_assert_uint_le(recorded_percent(200, never, 1), 1);
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        requests_in_turn_hit_exactly_as_the_bare_policy_does,
        bursts_of_hits_with_short_pauses_are_all_recorded,
        an_unsampled_hit_is_recorded_amid_an_overload,
        hits_take_no_lock,
        only_an_overload_of_hits_is_sampled,
    };
    return run_tests("recording", tests, LENGTH(tests));
}
