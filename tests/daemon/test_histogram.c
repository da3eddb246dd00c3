/* The histogram behind the load penalty's mean and percentiles. */
#include "tests.h"

#include "base/counters.h"

static struct histogram histogram;

static void expect_percentile(unsigned percent, uint64_t exact)
{
    uint64_t shown = histogram_percentile(&histogram, percent);
    require(shown >= exact && shown - exact <= exact / 8);
}

START_TEST(an_empty_histogram_gives_zeros)
{
    ck_assert_uint_eq(histogram_mean(&histogram), 0);
    ck_assert_uint_eq(histogram_percentile(&histogram, 99), 0);
}
END_TEST

START_TEST(a_value_of_any_size_is_shown_at_most_an_eighth_too_high)
{
    for (unsigned shift = 0; shift <= 60; shift++) {
        for (uint64_t edge = 1; edge <= 16; edge++) {
            for (uint64_t below = 0; below <= 1; below++) {
                uint64_t value = (edge << shift) - below; /* wraps to UINT64_MAX at the end */
                histogram = (struct histogram){0};
                histogram_add(&histogram, value);
                expect_percentile(50, value);
            }
        }
    }
}
END_TEST

START_TEST(percentiles_go_by_rank_and_the_mean_is_exact)
{
    for (uint64_t value = 1000; value > 0; value--)
        histogram_add(&histogram, value * 1000);
    ck_assert_uint_eq(histogram_mean(&histogram), 500500);
    for (unsigned percent = 1; percent <= 100; percent++)
        expect_percentile(percent, percent * 10000);
}
END_TEST

START_TEST(an_outlier_shows_only_past_its_rank)
{
    histogram_add(&histogram, SECOND_NS);
    for (int i = 0; i < 98; i++)
        histogram_add(&histogram, 5);
    expect_percentile(99, SECOND_NS);
    histogram_add(&histogram, 5);
    expect_percentile(99, 5);
    expect_percentile(100, SECOND_NS);
}
END_TEST

TCase *histogram_tests(void)
{
    TCase *tests = tcase_create("histogram");

    tcase_add_test(tests, an_empty_histogram_gives_zeros);
    tcase_add_test(tests, a_value_of_any_size_is_shown_at_most_an_eighth_too_high);
    tcase_add_test(tests, percentiles_go_by_rank_and_the_mean_is_exact);
    tcase_add_test(tests, an_outlier_shows_only_past_its_rank);
    return tests;
}
