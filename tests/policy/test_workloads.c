/* Hit ratios on what a file cache meets. Keys are 4 KiB pages, and each test runs on three seeds.
 */
#include <math.h>

#include "rig.h"

enum {
    MIB = 256, /* pages */
    CACHE = 64 * MIB,
    SEEDS = 3,
};

static struct rig open_cache(int seed)
{
    return rig_open((struct policy_config){.maximum = CACHE, .seed = seed}, 2048 * MIB);
}

static double window_share(const struct rig *rig)
{
    return (double)policy_sizes(rig->policy).window_maximum / CACHE;
}

/* Key k comes up about as often as 1 / (k + 1). */
static uint32_t zipf(uint64_t *random, uint32_t key_count)
{
    return (uint32_t)pow(key_count, ldexp((double)(next_random(random) >> 11), -53)) - 1;
}

START_TEST(a_hot_set_survives_a_scan)
{
    struct rig rig = open_cache(_i);

    /* The second round starts from a full cache. */
    for (uint32_t first = 0; first <= 512 * MIB; first += 512 * MIB) {
        rig_loop(&rig, first, 16 * MIB, 5);
        rig_loop(&rig, first + 16 * MIB, 256 * MIB, 1);
        ck_assert_double_ge(rig_resident_share(&rig, first, 16 * MIB), 0.95);
    }
    rig_close(&rig);
}

START_TEST(a_loop_larger_than_the_cache_keeps_what_fits)
{
    struct rig rig = open_cache(_i);

    rig_loop(&rig, 0, 96 * MIB, 1);
    for (int epoch = 2; epoch <= 12; epoch++)
        ck_assert_double_ge(rig_loop(&rig, 0, 96 * MIB, 1), 0.65);
    rig_close(&rig);
}

START_TEST(shuffled_epochs_keep_most_of_what_fits)
{
    enum {
        FILES = 96
    };
    struct rig rig = open_cache(_i);
    uint64_t random = _i;
    uint32_t order[FILES] = {0};

    for (int epoch = 1; epoch <= 6; epoch++) {
        double hit_ratio = 0;
        for (uint32_t file = 0; file < FILES; file++) {
            uint32_t place = next_random(&random) % (file + 1);
            order[file] = order[place];
            order[place] = file;
        }
        for (int i = 0; i < FILES; i++)
            hit_ratio += rig_loop(&rig, order[i] * MIB, MIB, 1) / FILES;
        if (epoch >= 3)
            ck_assert_double_ge(hit_ratio, 0.58);
    }
    rig_close(&rig);
}

START_TEST(a_loop_that_outlasts_the_ghosts_still_earns_hits)
{
    for (int lean = 0; lean <= 1; lean++) {
        struct rig rig = rig_open(
            (struct policy_config){.maximum = 1000, .seed = _i, .lean_history = lean}, 9000);

        rig_loop(&rig, 8000, 1000, 8);
        ck_assert_double_ge(rig_loop(&rig, 0, 8000, 20), lean ? 0.09 : 0.10);
        rig_close(&rig);
    }
}

static double zipf_hit_ratio(int seed, uint32_t scanned_per_read)
{
    enum {
        KEYS = 256 * MIB,
        READS = 200000
    };
    struct rig rig = open_cache(seed);
    uint64_t random = seed;
    uint32_t hits = 0;

    for (uint32_t i = 0; i < READS; i++)
        rig_read(&rig, zipf(&random, KEYS));
    for (uint32_t i = 0; i < READS; i++) {
        hits += rig_read(&rig, zipf(&random, KEYS));
        if (scanned_per_read > 0)
            rig_loop(&rig, KEYS + i * scanned_per_read, scanned_per_read, 1);
    }
    rig_close(&rig);
    return (double)hits / READS;
}

START_TEST(zipf_reads_barely_notice_a_scan_beside_them)
{
    double alone = zipf_hit_ratio(_i, 0);

    ck_assert_double_ge(alone, 0.8);
    ck_assert_double_gt(zipf_hit_ratio(_i, 2), alone - 0.03);
}

START_TEST(a_new_hot_set_is_resident_after_two_passes)
{
    struct rig rig = open_cache(_i);

    rig_loop(&rig, 0, 60 * MIB, 16);
    for (uint32_t set = 1; set <= 3; set++) {
        rig_loop(&rig, set * 60 * MIB, 48 * MIB, 2);
        ck_assert_double_ge(rig_resident_share(&rig, set * 60 * MIB, 48 * MIB), 0.9);
        ck_assert_double_ge(rig_loop(&rig, set * 60 * MIB, 48 * MIB, 8), 0.99);
    }
    rig_close(&rig);
}

/* Each page is read twice, `lag` new pages apart. Returns the share of second reads that hit. */
static double read_twice(struct rig *rig, uint32_t first, uint32_t count, uint32_t lag)
{
    uint32_t hits = 0;

    for (uint32_t key = first; key < first + count; key++) {
        rig_read(rig, key);
        hits += rig_read(rig, key - lag);
    }
    return (double)hits / count;
}

START_TEST(the_window_grows_for_recency_and_shrinks_for_a_loop)
{
    struct rig rig = open_cache(_i);

    read_twice(&rig, 256 * MIB, 512 * MIB, 16 * MIB);
    ck_assert_double_ge(read_twice(&rig, 768 * MIB, 64 * MIB, 16 * MIB), 0.99);
    ck_assert_double_ge(window_share(&rig), 0.25);
    ck_assert_double_ge(rig_loop(&rig, 0, 96 * MIB, 12), 0.6);
    ck_assert_double_le(window_share(&rig), 0.05);
    rig_close(&rig);
}

START_TEST(the_window_finds_reuse_far_beyond_its_edge)
{
    struct rig rig = open_cache(_i);

    read_twice(&rig, 32 * MIB, 768 * MIB, 28 * MIB);
    ck_assert_double_ge(read_twice(&rig, 800 * MIB, 64 * MIB, 28 * MIB), 0.99);
    rig_close(&rig);
}

START_TEST(a_scan_in_small_reads_does_not_look_hot)
{
    struct rig rig = open_cache(_i);

    rig_loop(&rig, 0, 48 * MIB, 2);
    for (uint32_t page = 64 * MIB; page < 320 * MIB; page++)
        rig_loop(&rig, page, 1, 8);
    ck_assert_double_ge(rig_resident_share(&rig, 0, 48 * MIB), 0.95);
    rig_close(&rig);
}

START_TEST(a_fixed_window_stays_put)
{
    struct rig rig =
        rig_open((struct policy_config){.maximum = CACHE, .fixed_window = 0.125}, 512 * MIB);

    ck_assert_double_le(read_twice(&rig, 16 * MIB, 400 * MIB, 16 * MIB), 0.2);
    ck_assert(window_share(&rig) == 0.125);
    rig_close(&rig);
}

TCase *workload_tests(void)
{
    TCase *tests = tcase_create("workloads");

    tcase_add_loop_test(tests, a_hot_set_survives_a_scan, 0, SEEDS);
    tcase_add_loop_test(tests, a_loop_larger_than_the_cache_keeps_what_fits, 0, SEEDS);
    tcase_add_loop_test(tests, shuffled_epochs_keep_most_of_what_fits, 0, SEEDS);
    tcase_add_loop_test(tests, a_loop_that_outlasts_the_ghosts_still_earns_hits, 0, SEEDS);
    tcase_add_loop_test(tests, zipf_reads_barely_notice_a_scan_beside_them, 0, SEEDS);
    tcase_add_loop_test(tests, a_new_hot_set_is_resident_after_two_passes, 0, SEEDS);
    tcase_add_loop_test(tests, the_window_grows_for_recency_and_shrinks_for_a_loop, 0, SEEDS);
    tcase_add_loop_test(tests, the_window_finds_reuse_far_beyond_its_edge, 0, SEEDS);
    tcase_add_loop_test(tests, a_scan_in_small_reads_does_not_look_hot, 0, SEEDS);
    tcase_add_test(tests, a_fixed_window_stays_put);
    return tests;
}
