#include "tests.h"

#include "pages/heat.h"

#define TICK_NS (100 * MILLISECOND_NS)

static struct heat heat;

START_TEST(steady_reads_show_their_rates_through_a_scan_of_many_files)
{
    struct hot_file files[10];
    uint64_t scanned_id = 1000;

    for (int tick = 0; tick < 200; tick++) {
        heat_age(&heat, TICK_NS);
        for (uint64_t id = 1; id <= 20; id++) {
            heat_note(&heat, id, id * MIB, id * MIB / 4);
            for (int i = 0; i < 50; i++)
                heat_note(&heat, scanned_id++, 128 * KIB, 128 * KIB);
        }
    }
    ck_assert_uint_eq(heat_hottest(&heat, files, COUNT_OF(files)), COUNT_OF(files));
    for (unsigned i = 0; i < COUNT_OF(files); i++) {
        ck_assert_uint_eq(files[i].file_id, 20 - i);
        ck_assert_double_eq_tol((double)files[i].read_bytes_a_second / MIB, 10 * (20 - i), 1);
        ck_assert_double_eq_tol((double)files[i].missed_bytes_a_second / MIB, 2.5 * (20 - i), 1);
    }
}
END_TEST

START_TEST(a_file_that_is_no_longer_read_leaves_within_a_minute)
{
    struct hot_file file;

    heat_note(&heat, 1, 10 * GIB, 0);
    ck_assert_uint_eq(heat_hottest(&heat, &file, 1), 1);
    for (int tick = 0; tick < 600; tick++)
        heat_age(&heat, TICK_NS);
    ck_assert_uint_eq(heat_hottest(&heat, &file, 1), 0);
}
END_TEST

TCase *heat_tests(void)
{
    TCase *tests = tcase_create("heat");
    tcase_add_test(tests, steady_reads_show_their_rates_through_a_scan_of_many_files);
    tcase_add_test(tests, a_file_that_is_no_longer_read_leaves_within_a_minute);
    return tests;
}
