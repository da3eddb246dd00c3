/* How nodes move between the segments: weights, resizing, and random operations. */
#include "rig.h"

#include "../cache/lists.h"

static struct rig open_weighted(uint64_t maximum)
{
    return rig_open((struct policy_config){.maximum = maximum, .weighted = true}, 1000);
}

/* The key's node hands its place to the spare key's. */
static void replace(struct rig *rig, uint32_t key, uint32_t spare, uint32_t weight)
{
    struct rig_entry *old = &rig->entries[key];
    struct rig_entry *fresh = &rig->entries[spare];

    fresh->node.weight = weight;
    policy_replace(rig->policy, &old->node, &fresh->node);
    rig->weight = rig->weight + weight - old->node.weight;
    old->resident = false;
    fresh->resident = true;
    rig_evict(rig);
}

START_TEST(entries_pass_from_window_to_probation_to_protected)
{
    struct rig rig = rig_open((struct policy_config){.maximum = 1000}, 1000);

    rig_loop(&rig, 0, 1000, 1);
    ck_assert_uint_eq(policy_sizes(rig.policy).window, 10);
    ck_assert_uint_eq(policy_sizes(rig.policy).probation, 990);
    rig_loop(&rig, 0, 100, 1);
    ck_assert_uint_eq(policy_sizes(rig.policy).protected, 100);
    rig_loop(&rig, 0, 1000, 1);
    ck_assert_uint_eq(policy_sizes(rig.policy).protected, 990 * 8 / 10);
    rig_close(&rig);
}

START_TEST(a_tiny_cache_keeps_its_newest_entry)
{
    struct rig rig = rig_open((struct policy_config){.maximum = _i}, 100);

    for (uint32_t key = 0; key < 100; key++) {
        ck_assert(!rig_read(&rig, key));
        ck_assert(rig_read(&rig, key));
    }
    ck_assert_uint_eq(rig.weight, _i);
    rig_close(&rig);
}

START_TEST(a_loser_is_rejected_and_a_victim_is_evicted)
{
    struct rig rig = rig_open((struct policy_config){.maximum = 100, .fixed_window = 0.01}, 200);

    rig_loop(&rig, 0, 110, 1);
    ck_assert_uint_eq(rig.rejections, 10);
    ck_assert_uint_eq(rig.evictions, 0);
    rig_loop(&rig, 150, 10, 5);
    ck_assert_uint_eq(rig.evictions, 9); /* the tenth key is in the window */
    rig_close(&rig);
}

START_TEST(a_weightless_entry_is_never_evicted)
{
    struct rig rig = open_weighted(10);

    rig_add(&rig, 0, 0);
    rig_loop(&rig, 1, 100, 3);
    rig_resize(&rig, 0);
    ck_assert(rig_read(&rig, 0));
    ck_assert_uint_eq(rig.weight, 0);
    rig_close(&rig);
}

START_TEST(an_entry_heavier_than_the_cache_displaces_nothing)
{
    struct rig rig = open_weighted(100);

    rig_loop(&rig, 0, 100, 1);
    for (int attempt = 0; attempt < 20; attempt++)
        rig_add(&rig, 100, 101);
    replace(&rig, 0, 101, UINT32_MAX);
    ck_assert_uint_eq(rig.rejections, 21);
    ck_assert(rig_resident_share(&rig, 1, 99) == 1);
    rig_close(&rig);
}

START_TEST(a_heavy_entry_gets_in_once_it_is_popular)
{
    struct rig rig = open_weighted(100);

    rig_loop(&rig, 0, 100, 1);
    rig_add(&rig, 100, 40);
    ck_assert(!rig.entries[100].resident);
    for (int attempt = 0; attempt < 3 && !rig.entries[100].resident; attempt++)
        rig_add(&rig, 100, 40);
    ck_assert(rig.entries[100].resident);
    ck_assert_uint_ge(rig.weight, 99);
    rig_close(&rig);
}

START_TEST(equal_weights_give_the_hits_of_counting)
{
    enum {
        ENTRIES = 64,
        WEIGHT = 4096,
        READS = 20000
    };
    struct rig counted = rig_open((struct policy_config){.maximum = ENTRIES}, 1000);
    struct rig weighed = open_weighted(ENTRIES * WEIGHT);
    uint64_t random = 1;
    uint32_t key = 0;
    int lead = 0;

    for (int i = 0; i < READS; i++) {
        if (next_random(&random) % 4 > 0)
            key = next_random(&random) % (1 + next_random(&random) % 1000);
        lead += rig_read(&counted, key);
        if (weighed.entries[key].resident)
            lead -= rig_read(&weighed, key);
        else
            rig_add(&weighed, key, WEIGHT);
        if (!weighed.entries[key].resident)
            ck_abort_msg("a new entry left at once");
    }
    ck_assert(lead > -READS / 100 && lead < READS / 100);
    rig_close(&counted);
    rig_close(&weighed);
}

START_TEST(a_replacement_inherits_its_standing)
{
    struct rig rig = open_weighted(100);

    rig_loop(&rig, 0, 50, 3);
    unsigned frequency = rig.entries[0].node.frequency;
    uint64_t protected = policy_sizes(rig.policy).protected;
    replace(&rig, 0, 500, 7);
    ck_assert_uint_eq(rig.entries[500].node.frequency, frequency + 1);
    ck_assert_uint_eq(policy_sizes(rig.policy).protected, protected + 6);
    rig_close(&rig);
}

START_TEST(shrinking_keeps_the_hot_entries_and_growing_makes_room)
{
    struct rig rig = rig_open((struct policy_config){.maximum = 1000}, 9000);

    rig_loop(&rig, 0, 100, 5);
    rig_loop(&rig, 100, 2000, 1);
    rig_resize(&rig, 200);
    rig_loop(&rig, 2100, 500, 1);
    ck_assert_uint_eq(rig.weight, 200);
    ck_assert(rig_resident_share(&rig, 0, 100) >= 0.9);
    rig_resize(&rig, 5000);
    ck_assert(rig_loop(&rig, 4000, 4800, 2) == 1);
    rig_close(&rig);
}

START_TEST(the_checker_finds_a_changed_weight)
{
    struct rig rig = open_weighted(100);

    rig_loop(&rig, 0, 10, 1);
    rig.entries[3].node.weight++;
    ck_assert_ptr_nonnull(policy_check(rig.policy));
    rig.entries[3].node.weight--;
    rig_close(&rig);
}

static uint32_t random_weight(uint64_t *random, bool weighted)
{
    static const uint32_t weights[] = {0, 1, 1, 1, 2, 3, 5, 20, 150, UINT32_MAX};

    return weighted ? weights[next_random(random) % 10] : 1;
}

START_TEST(random_operations_keep_the_structure)
{
    static const uint64_t maximums[] = {0, 1, 2, 7, 64, 100, 150, 300, UINT64_MAX};
    enum {
        KEYS = 300
    };
    bool weighted = _i % 2;
    uint64_t random = _i;
    struct policy_config config = {.maximum = 100,
                                   .seed = _i,
                                   .weighted = weighted,
                                   .lean_history = _i % 3 == 2,
                                   .fixed_window = _i < 4 ? 0 : (_i - 3) / 4.0};
    struct rig rig = rig_open(config, KEYS);

    for (int step = 0; step < 20000; step++) {
        uint32_t key = next_random(&random) % (1 + next_random(&random) % KEYS);
        uint32_t spare = next_random(&random) % KEYS;
        unsigned dice = next_random(&random) % 1000;

        out_of_memory = next_random(&random) % 2;
        if (dice < 3)
            rig_resize(&rig, maximums[next_random(&random) % 9]);
        else if (!rig.entries[key].resident)
            rig_add(&rig, key, random_weight(&random, weighted));
        else if (dice < 100)
            rig_remove(&rig, key);
        else if (dice < 300 && !rig.entries[spare].resident)
            replace(&rig, key, spare, random_weight(&random, weighted));
        else
            rig_read(&rig, key);
        out_of_memory = false;
        rig_check(&rig);
    }
    rig_close(&rig);
}

TCase *segment_tests(void)
{
    TCase *tests = tcase_create("segments");

    tcase_add_test(tests, entries_pass_from_window_to_probation_to_protected);
    tcase_add_loop_test(tests, a_tiny_cache_keeps_its_newest_entry, 1, 4);
    tcase_add_test(tests, a_loser_is_rejected_and_a_victim_is_evicted);
    tcase_add_test(tests, a_weightless_entry_is_never_evicted);
    tcase_add_test(tests, an_entry_heavier_than_the_cache_displaces_nothing);
    tcase_add_test(tests, a_heavy_entry_gets_in_once_it_is_popular);
    tcase_add_test(tests, equal_weights_give_the_hits_of_counting);
    tcase_add_test(tests, a_replacement_inherits_its_standing);
    tcase_add_test(tests, shrinking_keeps_the_hot_entries_and_growing_makes_room);
    tcase_add_test(tests, the_checker_finds_a_changed_weight);
    tcase_add_loop_test(tests, random_operations_keep_the_structure, 0, 8);
    return tests;
}
