/* The sketch, the ghosts, ageing, and the memory that they take. */
#include "cache/history.h"
#include "rig.h"

enum {
    ENTRIES = 4096
};

static struct history history;

static void make_history(void)
{
    history_reset(&history, ENTRIES, false);
    ck_assert_ptr_nonnull(history.memory);
}

static void free_history(void)
{
    history_destroy(&history);
}

START_TEST(the_sketch_never_underestimates_and_seldom_errs)
{
    int errors = 0;

    for (unsigned key = 0; key < ENTRIES; key++)
        sketch_raise(&history.sketch, hash_of(key), key % 16);
    for (unsigned key = 0; key < ENTRIES; key++) {
        unsigned estimate = sketch_estimate(&history.sketch, hash_of(key));
        ck_assert_uint_ge(estimate, key % 16);
        errors += estimate != key % 16;
    }
    ck_assert_int_lt(errors, ENTRIES / 100);
}

START_TEST(ageing_halves_each_counter_on_its_own)
{
    unsigned before[ENTRIES];

    for (unsigned key = 0; key < ENTRIES; key++)
        sketch_raise(&history.sketch, hash_of(key), key % 16);
    for (unsigned key = 0; key < ENTRIES; key++)
        before[key] = sketch_estimate(&history.sketch, hash_of(key));
    history_age(&history);
    for (unsigned key = 0; key < ENTRIES; key++)
        ck_assert_uint_eq(sketch_estimate(&history.sketch, hash_of(key)), before[key] / 2);
}

START_TEST(a_full_bucket_drops_its_oldest_ghost)
{
    unsigned stamp;

    for (uint64_t key = 1; key <= GHOST_WAYS + 1; key++)
        ghosts_add(&history.ghosts, key << 56, key);
    ck_assert(!ghosts_take(&history.ghosts, 1ULL << 56, &stamp));
    for (uint64_t key = GHOST_WAYS + 1; key > 1; key--) {
        ck_assert(ghosts_take(&history.ghosts, key << 56, &stamp));
        ck_assert_uint_eq(stamp, key);
        ck_assert(!ghosts_take(&history.ghosts, key << 56, &stamp));
    }
}

START_TEST(an_empty_history_knows_no_key_not_even_hash_zero)
{
    struct recollection known = history_recall(&history, &(struct use_clock){0}, 0);

    ck_assert(known.frequency == 0 && known.gap == GAP_UNKNOWN);
    ck_assert(!known.just_rejected && !known.just_evicted);
}

START_TEST(a_gap_is_measured_across_the_wrap_of_the_clock)
{
    struct policy_node node = {.hash = hash_of(1), .last_use = STAMP_MASK - 2};

    history_note_rejected(&history, &node);
    struct recollection known =
        history_recall(&history, &(struct use_clock){.stamp = 4}, node.hash);
    ck_assert_uint_eq(known.gap, 7);
    ck_assert_uint_eq(known.frequency, 1);
    ck_assert(known.just_rejected && !known.just_evicted);
}

START_TEST(an_idle_node_ages_in_step_with_the_sketch)
{
    static const uint64_t capacities[] = {1, 16, 64, 1000};
    uint64_t capacity = capacities[_i];
    struct use_clock clock = {.stamp = STAMP_MASK - 100};
    struct policy_node node = {.frequency = MAX_FREQUENCY, .last_use = clock.stamp};
    unsigned expected = MAX_FREQUENCY;
    int halvings = 0;

    for (uint64_t use = 0; use < 60 * capacity; use++) {
        if (use_clock_advance(&clock, capacity)) {
            expected /= 2;
            halvings++;
        }
        if (frequency_now(&clock, &node) != expected)
            ck_abort_msg("the node is out of step after %d halvings", halvings);
    }
    ck_assert_int_eq(halvings, 6);
}

START_TEST(a_cache_that_never_fills_has_no_history)
{
    struct rig rig = rig_open((struct policy_config){.maximum = UINT64_MAX >> _i}, 10000);

    ck_assert(rig_loop(&rig, 0, 10000, 2) == 1);
    ck_assert_uint_eq(policy_sizes(rig.policy).history_bytes, 0);
    rig_close(&rig);
}

START_TEST(history_follows_a_resize_within_24_bytes_an_entry)
{
    static const uint32_t sizes[] = {1000, 900, 870, 64, 20000, 2000000, 1025};
    struct rig rig = rig_open((struct policy_config){.maximum = 1}, 2100000);
    uint32_t next_key = 0;

    for (int i = 0; i < 7; i++) {
        rig_resize(&rig, sizes[i]);
        rig_loop(&rig, next_key, sizes[i] + 1, 1);
        next_key += sizes[i] + 1;
        ck_assert_uint_le(policy_sizes(rig.policy).history_bytes, 24 * sizes[i]);
        ck_assert_uint_ge(policy_sizes(rig.policy).history_bytes, 12 * sizes[i]);
    }
    rig_close(&rig);
}

START_TEST(history_is_sized_by_entries_not_by_weight)
{
    struct rig rig = rig_open((struct policy_config){.maximum = 1 << 22, .weighted = true}, 99999);

    for (uint32_t key = 0; key < 5000; key++)
        rig_add(&rig, key, 1 << 10);
    ck_assert_uint_le(policy_sizes(rig.policy).history_bytes, 24 * 4096);
    /* Heavier entries take over, so there are fewer. */
    for (int pass = 0; pass < 200; pass++)
        for (uint32_t key = 5000; key < 5600; key++)
            if (rig.entries[key].resident)
                rig_read(&rig, key);
            else
                rig_add(&rig, key, 1 << 13);
    ck_assert_uint_le(policy_sizes(rig.policy).history_bytes, 24 * 512);
    rig_close(&rig);
}

START_TEST(frequency_outlives_removal_and_a_small_resize)
{
    struct rig rig = rig_open((struct policy_config){.maximum = 1000}, 2000);

    rig_loop(&rig, 0, 1100, 1);
    rig_loop(&rig, 0, 1, 6);
    rig_remove(&rig, 0);
    rig_resize(&rig, 900);
    rig_read(&rig, 0);
    ck_assert_uint_eq(rig.entries[0].node.frequency, 8);
    rig_close(&rig);
}

START_TEST(without_memory_the_policy_falls_back_to_recency_and_recovers)
{
    struct rig rig = rig_open((struct policy_config){.maximum = 1000}, 9000);

    out_of_memory = true;
    ck_assert_ptr_null(policy_create(&(struct policy_config){.maximum = 1}));
    rig_loop(&rig, 0, 2000, 1);
    ck_assert(rig_loop(&rig, 2000, 500, 2) == 1);
    ck_assert_uint_eq(policy_sizes(rig.policy).history_bytes, 0);
    out_of_memory = false;
    ck_assert(rig_loop(&rig, 3000, 2000, 5) >= 0.45);
    rig_close(&rig);
}

TCase *history_tests(void)
{
    TCase *tests = tcase_create("history");

    tcase_add_checked_fixture(tests, make_history, free_history);
    tcase_add_test(tests, the_sketch_never_underestimates_and_seldom_errs);
    tcase_add_test(tests, ageing_halves_each_counter_on_its_own);
    tcase_add_test(tests, a_full_bucket_drops_its_oldest_ghost);
    tcase_add_test(tests, an_empty_history_knows_no_key_not_even_hash_zero);
    tcase_add_test(tests, a_gap_is_measured_across_the_wrap_of_the_clock);
    tcase_add_loop_test(tests, an_idle_node_ages_in_step_with_the_sketch, 0, 4);
    tcase_add_loop_test(tests, a_cache_that_never_fills_has_no_history, 0, 2);
    tcase_add_test(tests, history_follows_a_resize_within_24_bytes_an_entry);
    tcase_add_test(tests, history_is_sized_by_entries_not_by_weight);
    tcase_add_test(tests, frequency_outlives_removal_and_a_small_resize);
    tcase_add_test(tests, without_memory_the_policy_falls_back_to_recency_and_recovers);
    return tests;
}
