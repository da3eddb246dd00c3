/* The stream in which a daemon's state passes to the next. */
#include "tests.h"

#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

#include "base/record.h"

static struct records records;

static void start_writing(void)
{
    records = records_open(memfd_create("records", 0), false);
}

static void start_reading(off_t cut_bytes)
{
    ck_assert_int_eq(records_flush(&records), 0);
    records_close(&records);
    ck_assert_int_eq(ftruncate(records.fd, lseek(records.fd, 0, SEEK_END) - cut_bytes), 0);
    lseek(records.fd, 0, SEEK_SET);
    records = records_open(records.fd, true);
}

static void finish(void)
{
    records_close(&records);
}

START_TEST(fields_that_a_version_adds_or_lacks_do_no_harm)
{
    record_begin(&records, 1);
    record_text(&records, 1, "unread");
    record_word(&records, 2, UINT64_MAX - 1);
    record_word(&records, 4, UINT64_MAX - 4);
    record_word(&records, 5, 55);
    record_group(&records, 2);
    record_word(&records, 1, 21);
    record_text(&records, 2, "unread");
    record_begin(&records, 2);
    record_word(&records, 1, 22);
    start_reading(0);
    ck_assert(record_next(&records) == 1 && record_word(&records, 3, 7) == 0);
    ck_assert_uint_eq(record_word(&records, 4, 0), UINT64_MAX - 4);
    record_group(&records, 1);
    ck_assert_str_eq(record_text(&records, 1, NULL), "");
    record_group(&records, 2);
    ck_assert_uint_eq(record_word(&records, 1, 0), 21);
    ck_assert(!record_next_if(&records, 1) && record_next_if(&records, 2));
    ck_assert_uint_eq(record_word(&records, 1, UINT64_MAX), 22);
    ck_assert(record_word(&records, 2, 5) == 0 && !*record_text(&records, 3, NULL));
    ck_assert(!records.error && record_next(&records) == 0 && records.error == -EPIPE);
}
END_TEST

START_TEST(without_tags_a_fields_place_stands_for_its_tag)
{
    records.is_untagged = true;
    record_begin(&records, 1);
    for (unsigned place = 1; place <= 4; place++)
        record_word(&records, place, 10ULL * place);
    start_reading(0);
    records.is_untagged = true;
    ck_assert(record_next(&records) == 1 && record_word(&records, 2, 0) == 20);
    record_group(&records, 1);
    ck_assert(record_word(&records, 2, 0) == 40 && record_word(&records, 3, 7) == 0);
}
END_TEST

START_TEST(records_of_any_size_cross_the_buffer_whole)
{
    static char data[MAX_RECORD_DATA_BYTES];

    for (size_t i = 0; i < sizeof(data); i++)
        data[i] = (char)(i * 7 / 3);
    for (size_t size = 0; size <= sizeof(data); size += 1 + size / 9) {
        record_begin(&records, 1);
        record_data(&records, 1, data, &(size_t){size});
    }
    start_reading(0);
    for (size_t size = 0, got = 0; size <= sizeof(data); size += 1 + size / 9) {
        require(record_next(&records) == 1);
        const char *bytes = record_data(&records, 1, NULL, &got);
        require(got == size && memcmp(bytes, data, size) == 0 && !bytes[size]);
    }
}
END_TEST

START_TEST(a_text_that_does_not_fit_and_a_cut_record_are_errors)
{
    char field[4];

    for (int i = 0; i < 2; i++) {
        record_begin(&records, 1);
        record_text(&records, 1, "long");
    }
    start_reading(_i);
    ck_assert_uint_eq(record_next(&records), 1);
    if (_i == 0)
        record_string(&records, 1, field, sizeof(field));
    ck_assert(record_next(&records) == 0 && records.error == (_i ? -EPIPE : -EPROTO));
}
END_TEST

TCase *record_tests(void)
{
    TCase *tests = tcase_create("records");
    tcase_add_checked_fixture(tests, start_writing, finish);
    tcase_add_test(tests, fields_that_a_version_adds_or_lacks_do_no_harm);
    tcase_add_test(tests, without_tags_a_fields_place_stands_for_its_tag);
    tcase_add_test(tests, records_of_any_size_cross_the_buffer_whole);
    tcase_add_loop_test(tests, a_text_that_does_not_fit_and_a_cut_record_are_errors, 0, 2);
    return tests;
}
