/* Sizes, shares and durations. */
#include "tests.h"

#include <inttypes.h>
#include <stdio.h>

#include "base/quantity.h"

#define UNTOUCHED UINT64_C(12345)

typedef int parser(const char *text, uint64_t *value);

static void expect(parser *parse, const char *text, uint64_t expected)
{
    uint64_t value = UNTOUCHED;
    int error = parse(text, &value);
    ck_assert_msg(!error && value == expected, "'%s' gives %" PRIu64 ", error %d", text, value,
                  error);
}

static void expect_error(parser *parse, const char *text, int expected)
{
    uint64_t value = UNTOUCHED;
    int error = parse(text, &value);
    ck_assert_msg(error == expected && value == UNTOUCHED, "'%s' gives error %d", text, error);
}

static int parse_share_of_1000m(const char *text, uint64_t *bytes)
{
    return parse_share(text, 1000 * MIB, bytes);
}

START_TEST(every_spelling_of_a_size_is_a_power_of_1024)
{
    const char *const endings[] = {"", "B", "b", "iB", "ib", "IB", "Ib"};
    const char letters[] = "KMGTkmgt";

    for (size_t i = 0; letters[i]; i++) {
        for (size_t j = 0; j < COUNT_OF(endings); j++) {
            char text[16];
            snprintf(text, sizeof(text), "3%c%s", letters[i], endings[j]);
            expect(parse_size, text, 3 * KIB << 10 * (i % 4));
            expect(parse_share_of_1000m, text, 3 * KIB << 10 * (i % 4));
        }
    }
    expect(parse_size, "0", 0);
    expect(parse_size, "4097", 4097);
    expect(parse_size, "4097B", 4097);
}
END_TEST

START_TEST(every_unit_of_time_is_known_and_a_bare_number_is_seconds)
{
    expect(parse_duration, "0", 0);
    expect(parse_duration, "7", 7000000000);
    expect(parse_duration, "7ms", 7000000);
    expect(parse_duration, "7s", 7000000000);
    expect(parse_duration, "7m", 420000000000);
    expect(parse_duration, "7h", 25200000000000);
    expect(parse_duration, "7d", 604800000000000);
    expect(parse_duration, "7MS", 7000000);
    expect(parse_duration, "forever", FOREVER_NS);
    expect(parse_duration, "Forever", FOREVER_NS);
}
END_TEST

START_TEST(numbers_are_decimal_and_fractions_round_to_the_nearest)
{
    expect(parse_size, "010", 10);
    expect(parse_size, "1.5G", 1536 * MIB);
    expect(parse_size, ".5M", 512 * KIB);
    expect(parse_size, "2.K", 2048);
    expect(parse_size, "0.1K", 102);
    expect(parse_size, "0.7K", 717);
    expect(parse_size, "2 GiB", 2 * GIB);
    expect(parse_duration, "0.3", 300 * MILLISECOND_NS);
    expect(parse_duration, "1.5 m", 90 * SECOND_NS);
}
END_TEST

START_TEST(a_share_rounds_down_to_whole_mebibytes)
{
    expect(parse_share_of_1000m, "25%", 250 * MIB);
    expect(parse_share_of_1000m, "100%", 1000 * MIB);
    expect(parse_share_of_1000m, "12.59%", 125 * MIB);
    expect(parse_share_of_1000m, "0%", 0);
    expect_error(parse_share_of_1000m, "100.01%", -ERANGE);
    expect_error(parse_size, "25%", -EINVAL);
}
END_TEST

START_TEST(the_limits_are_1024t_and_a_century)
{
    expect(parse_size, "1024T", 1024 * TIB);
    expect(parse_size, "1125899906842623", 1024 * TIB - 1);
    expect_error(parse_size, "1125899906842625", -ERANGE);
    expect_error(parse_size, "16777217T", -ERANGE); /* 1T, if it wrapped */
    expect_error(parse_size, "18446744073709551617", -ERANGE);
    expect(parse_duration, "36500d", FOREVER_NS);
    expect_error(parse_duration, "36501d", -ERANGE);
    expect_error(parse_duration, "18446744074", -ERANGE);
}
END_TEST

START_TEST(other_text_is_refused)
{
    const char *const texts[] = {"",    ".",   "-1",  "+1",  " 1", "1e3",  "0x10",  "inf",
                                 "nan", "1,5", "1..", "1 2", "M",  "%",    "5%%",   "1iB",
                                 "1Ki", "1KK", "1P",  "1us", "1y", "1sec", "1m30s", "never"};

    for (size_t i = 0; i < COUNT_OF(texts); i++) {
        expect_error(parse_size, texts[i], -EINVAL);
        expect_error(parse_share_of_1000m, texts[i], -EINVAL);
        expect_error(parse_duration, texts[i], -EINVAL);
    }
    expect_error(parse_size, "1s", -EINVAL);
    expect_error(parse_size, "forever", -EINVAL);
    expect_error(parse_duration, "1K", -EINVAL);
}
END_TEST

TCase *quantity_tests(void)
{
    TCase *tests = tcase_create("quantity");

    tcase_add_test(tests, every_spelling_of_a_size_is_a_power_of_1024);
    tcase_add_test(tests, every_unit_of_time_is_known_and_a_bare_number_is_seconds);
    tcase_add_test(tests, numbers_are_decimal_and_fractions_round_to_the_nearest);
    tcase_add_test(tests, a_share_rounds_down_to_whole_mebibytes);
    tcase_add_test(tests, the_limits_are_1024t_and_a_century);
    tcase_add_test(tests, other_text_is_refused);
    return tests;
}
