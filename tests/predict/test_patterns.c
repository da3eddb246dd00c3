#include <stdlib.h>

#include "replay.h"
#include "tests.h"

#define MIDDLE ((int64_t)FILE_BYTES / 2)
#define K ((int64_t)KIB)
#define M ((int64_t)MIB)

enum {
    STEPS = 200,
    MOST_INTERLEAVED = 4
};

static unsigned seed;

static uint64_t random_below(uint64_t limit)
{
    return ((uint64_t)rand_r(&seed) << 31 | rand_r(&seed)) % limit;
}

static void begin(void)
{
    seed = 1;
    replay_begin();
}

static void assert_waste_is_bounded(uint64_t runs)
{
    ck_assert_uint_le(replay.wasted_bytes, 2 * MIB + replay.used_bytes / 4 + runs * 128 * KIB);
}

/* At each step, each walk in turn reads `bytes` in calls of `read_bytes`. */
static const struct {
    struct {
        int64_t start, stride, bytes, read_bytes;
    } walks[MOST_INTERLEAVED];
    unsigned most_waits;
} regular[] = {
    {{{0, 8 * K, 8 * K, 8 * K}}, 2},
    {{{12345, 1000, 1000, 1000}}, 5},
    {{{0, M, M, M}}, 2},
    {{{0, 3000, 100, 100}}, 5},
    {{{MIDDLE, -8 * K, 8 * K, 8 * K}}, 2},
    {{{MIDDLE + 7, -1000, 1000, 1000}}, 6},
    {{{MIDDLE, -64 * K, 64 * K, 8 * K}}, 8},
    {{{0, M, 400, 400}}, 4},
    {{{999, 1000003, 400, 400}}, 4},
    {{{0, 6000, 400, 400}}, 4},
    {{{0, 8 * K, 4 * K, 4 * K}}, 4},
    {{{MIDDLE, -M, 400, 400}}, 4},
    {{{MIDDLE, -100001, 20 * K, 20 * K}}, 4},
    {{{K, M, 64 * K, 8 * K}}, 8},
    {{{K, 4 * M, 2 * M, 128 * K}}, 8},
    {{{0, 8 * K, 8 * K, 8 * K}, {MIDDLE, 8 * K, 8 * K, 8 * K}}, 6},
    {{{0, 8 * K, 8 * K, 8 * K}, {MIDDLE, -8 * K, 8 * K, 8 * K}}, 6},
    {{{0, M, M, 8 * K}, {MIDDLE, M, M, 8 * K}}, 8},
    {{{0, M, 400, 400}, {300 * K, M, 400, 400}}, 8},
    {{{0, M, 400, 400}, {MIDDLE, -700 * K, 400, 400}, {MIDDLE + M, 8 * K, 8 * K, 8 * K}}, 12},
    /* Equal arrays, whose first reads are in line. */
    {{{0, M, 400, 400}, {256 * M, M, 400, 400}, {512 * M, M, 400, 400}}, 16},
    {{{0, M, 400, 400}, {256 * M, M, 400, 400}, {512 * M, M, 400, 400}, {768 * M, M, 400, 400}},
     28},
    {{{0, 8 * K, 8 * K, 8 * K},
      {256 * M, 8 * K, 8 * K, 8 * K},
      {512 * M, 8 * K, 8 * K, 8 * K},
      {768 * M, 8 * K, 8 * K, 8 * K}},
     16},
};

START_TEST(a_regular_reader_waits_only_at_its_start)
{
    for (int64_t step = 0; step < STEPS; step++)
        for (size_t i = 0; i < MOST_INTERLEAVED; i++)
            replay_run(regular[_i].walks[i].start + step * regular[_i].walks[i].stride,
                       regular[_i].walks[i].bytes, regular[_i].walks[i].read_bytes);
    ck_assert_uint_le(replay.waits, regular[_i].most_waits);
    assert_waste_is_bounded(MOST_INTERLEAVED);
}

/* As the kernel asks for a mapping. */
START_TEST(a_stride_is_followed_when_its_reads_are_rounded_to_pages)
{
    for (uint64_t step = 0; step < STEPS; step++)
        replay_read(step * (100003 + 77777 * _i) / PAGE_BYTES * PAGE_BYTES, PAGE_BYTES);
    ck_assert_uint_le(replay.waits, STEPS / 8);
    assert_waste_is_bounded(1);
}

START_TEST(reads_that_overtake_one_another_are_one_run)
{
    for (uint64_t block = 0; block < STEPS; block++)
        replay_read((block < 2 ? block : block ^ 1) * 128 * KIB, 128 * KIB);
    ck_assert_uint_le(replay.waits, 2);
}

START_TEST(a_run_is_followed_among_random_reads)
{
    for (uint64_t step = 0; step < STEPS; step++) {
        replay_read(step * 32 * KIB, 32 * KIB);
        for (int stray = 0; stray < 5; stray++)
            replay_read(MIDDLE + random_below(MIDDLE), 1);
    }
    ck_assert_uint_le(replay.waits, 5 * STEPS + 3);
}

START_TEST(random_reads_cause_hardly_a_guess)
{
    replay.limits.file_bytes = (16 * MIB) << 3 * _i;
    for (int i = 0; i < 2000; i++)
        replay_read(random_below(replay.limits.file_bytes / PAGE_BYTES) * PAGE_BYTES, PAGE_BYTES);
    ck_assert_uint_le(replay.wasted_bytes, replay.used_bytes / 50);
}

START_TEST(guesses_stop_where_runs_have_ended_in_other_files)
{
    uint64_t first_waste = 0;

    for (int file = 0; file < 20; file++) {
        replay_run(0, 1000 * KIB, 8 * KIB);
        first_waste = file == 0 ? replay.wasted_bytes : first_waste;
        replay_next_file();
    }
    ck_assert_uint_gt(first_waste, 0);
    ck_assert_uint_eq(replay.wasted_bytes, first_waste);
    ck_assert_uint_le(replay.waits, 2 + 20);
}

START_TEST(a_run_that_outlasts_the_earlier_ones_gets_its_window_back)
{
    for (int file = 0; file < 8; file++) {
        replay_run(0, 64 * KIB, 8 * KIB);
        replay_next_file();
    }
    replay.waits = replay.wasted_bytes = 0;
    replay_run(0, 4 * MIB, 8 * KIB);
    ck_assert_uint_le(replay.waits, 2);
    ck_assert_uint_ge(replay.wasted_bytes, MIB);
}

START_TEST(a_members_first_read_brings_the_rest)
{
    for (uint64_t member = 0; member < 100; member++) {
        uint64_t offset = member * 37 % 101 * 5 * MIB + random_below(4 * MIB);
        replay_read(offset, 4 * KIB);
        replay_read(offset + 4 * KIB, 106 * KIB);
    }
    ck_assert_uint_le(replay.waits, 100 + 2);
    ck_assert_uint_le(replay.wasted_bytes, 512 * KIB);
}

START_TEST(files_that_were_read_whole_say_nothing_of_a_read_in_the_middle)
{
    replay.limits.file_bytes = 4 * MIB;
    for (int file = 0; file < 4; file++) {
        replay_run(0, 4 * MIB, 128 * KIB);
        replay_next_file();
    }
    replay_read(2 * MIB, 128 * KIB);
    ck_assert_uint_eq(replay.wasted_bytes, 0);
    replay_read(0, 128 * KIB);
    ck_assert_uint_ge(replay.wasted_bytes, MIB);
}

START_TEST(runs_of_any_lengths_waste_no_more_than_they_earn)
{
    for (int run = 0; run < 300; run++) {
        replay_run(random_below(MIDDLE), 1 + random_below(8 * KIB << random_below(10)), 8 * KIB);
        if (random_below(1 + 10 * _i) == 0)
            replay_next_file();
    }
    ck_assert_uint_le(replay.wasted_bytes, 2 * MIB + replay.used_bytes * 2 / 5);
}

START_TEST(strides_that_soon_end_waste_little)
{
    for (int walk = 0; walk < 300; walk++) {
        uint64_t start = random_below(MIDDLE), stride = 64 * KIB + random_below(MIB);
        for (uint64_t step = 4 + random_below(4); step > 0; step--)
            replay_read(start + step * stride, 16 * KIB);
    }
    assert_waste_is_bounded(1);
}

START_TEST(no_step_is_guessed_where_reads_run_in_order)
{
    replay.limits.is_in_order = true;
    for (uint64_t step = 0; step < STEPS; step++)
        replay_read(step * MIB, 400);
    ck_assert_uint_eq(replay.waits, STEPS);
}

START_TEST(the_link_sets_how_far_guesses_go)
{
    replay.limits.link.window_bytes = (256 * KIB) << _i;
    replay_run(0, MIB, 8 * KIB);
    ck_assert_uint_ge(replay.wasted_bytes, replay.limits.link.window_bytes);
    ck_assert_uint_le(replay.wasted_bytes, replay.limits.link.window_bytes * 5 / 4);
}

START_TEST(a_long_stream_reaches_the_limit_and_no_further)
{
    replay_run(0, 256 * MIB, 128 * KIB);
    ck_assert_uint_eq(replay.wasted_bytes, replay.limits.ahead_bytes);
}

START_TEST(a_seek_gives_up_the_guesses_of_the_stream_that_it_leaves)
{
    replay_run(0, MIB, 8 * KIB);
    unsigned stream = replay.pattern.current;
    replay_read(MIDDLE, 8 * KIB);
    ck_assert_uint_eq(replay.abandoned, 1U << stream);

    replay_read(MIB, 8 * KIB);
    uint32_t abandoned = 0;
    for (uint64_t turn = 1; turn <= 100; turn++) {
        replay_read(MIDDLE + turn * 8 * KIB, 8 * KIB);
        ck_assert_msg(turn > 10 || !replay.abandoned, "a stream that came back once may again");
        abandoned |= replay.abandoned;
    }
    ck_assert_uint_eq(abandoned, 1U << stream);
}

START_TEST(guesses_stay_inside_a_file_that_changes_its_size)
{
    for (int walk = 0; walk < 2000; walk++) {
        int64_t offset = (int64_t)random_below(8 * MIB),
                bytes = 1 + (int64_t)random_below(64 * KIB);
        int64_t stride = (random_below(2) ? 1 : -1) * (random_below(2) ? bytes : 5 * bytes);
        for (uint64_t step = random_below(20); step > 0; step--, offset += stride) {
            replay.limits.file_bytes = random_below(8) ? 8 * MIB : random_below(8 * MIB);
            if ((uint64_t)offset < replay.limits.file_bytes)
                replay_read(offset, bytes);
        }
        if (walk % 5 == 0)
            replay_next_file();
    }
    ck_assert_uint_gt(replay.wasted_bytes, 0);
}

START_TEST(a_stride_at_the_largest_offsets_does_not_overflow)
{
    struct guess_limits limits = replay.limits;
    struct byte_extent guess;
    unsigned guesses = 0;

    limits.file_bytes = INT64_MAX;
    for (uint64_t step = 0; step < 4; step++)
        pattern_follow(&replay.pattern, (struct byte_extent){step << 60, (step << 60) + 1},
                       INT64_MAX);
    while (guess_next(&replay.pattern, limits, &guess))
        ck_assert_uint_eq(guess.start, (UINT64_C(4) + guesses++) << 60);
    ck_assert_uint_eq(guesses, 4);
}

TCase *pattern_tests(void)
{
    TCase *tests = tcase_create("patterns");
    tcase_add_checked_fixture(tests, begin, NULL);
    tcase_add_loop_test(tests, a_regular_reader_waits_only_at_its_start, 0, COUNT_OF(regular));
    tcase_add_loop_test(tests, a_stride_is_followed_when_its_reads_are_rounded_to_pages, 0, 8);
    tcase_add_test(tests, reads_that_overtake_one_another_are_one_run);
    tcase_add_test(tests, a_run_is_followed_among_random_reads);
    tcase_add_loop_test(tests, random_reads_cause_hardly_a_guess, 0, 3);
    tcase_add_test(tests, guesses_stop_where_runs_have_ended_in_other_files);
    tcase_add_test(tests, a_run_that_outlasts_the_earlier_ones_gets_its_window_back);
    tcase_add_test(tests, a_members_first_read_brings_the_rest);
    tcase_add_test(tests, files_that_were_read_whole_say_nothing_of_a_read_in_the_middle);
    tcase_add_loop_test(tests, runs_of_any_lengths_waste_no_more_than_they_earn, 0, 3);
    tcase_add_test(tests, strides_that_soon_end_waste_little);
    tcase_add_test(tests, no_step_is_guessed_where_reads_run_in_order);
    tcase_add_loop_test(tests, the_link_sets_how_far_guesses_go, 0, 3);
    tcase_add_test(tests, a_long_stream_reaches_the_limit_and_no_further);
    tcase_add_test(tests, a_seek_gives_up_the_guesses_of_the_stream_that_it_leaves);
    tcase_add_test(tests, guesses_stay_inside_a_file_that_changes_its_size);
    tcase_add_test(tests, a_stride_at_the_largest_offsets_does_not_overflow);
    return tests;
}
