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

START_TEST(words_that_a_version_adds_or_lacks_do_no_harm)
{
    record_begin(&records, 1);
    record_word(&records, 11);
    record_text(&records, "unread");
    record_begin(&records, 2);
    record_word(&records, 22);
    start_reading(0);
    ck_assert(record_next(&records) == 1 && record_word(&records, 0) == 11);
    ck_assert(!record_next_if(&records, 1) && record_next_if(&records, 2));
    ck_assert_uint_eq(record_word(&records, 0), 22);
    ck_assert(record_word(&records, 5) == 0 && !*record_text(&records, NULL) && !records.error);
    ck_assert(record_next(&records) == 0 && records.error == -EPIPE);
}
END_TEST

START_TEST(records_of_any_size_cross_the_buffer_whole)
{
    static char data[MAX_RECORD_DATA_BYTES];

    for (size_t i = 0; i < sizeof(data); i++)
        data[i] = (char)(i * 7 / 3);
    for (size_t size = 0; size <= sizeof(data); size += 1 + size / 9) {
        record_begin(&records, 1);
        record_data(&records, data, &(size_t){size});
    }
    start_reading(0);
    for (size_t size = 0, got = 0; size <= sizeof(data); size += 1 + size / 9) {
        require(record_next(&records) == 1);
        const char *bytes = record_data(&records, NULL, &got);
        require(got == size && memcmp(bytes, data, size) == 0 && !bytes[size]);
    }
}
END_TEST

START_TEST(a_text_that_does_not_fit_and_a_cut_record_are_errors)
{
    char field[4];

    for (int i = 0; i < 2; i++) {
        record_begin(&records, 1);
        record_text(&records, "long");
    }
    start_reading(_i);
    ck_assert_uint_eq(record_next(&records), 1);
    if (_i == 0)
        record_string(&records, field, sizeof(field));
    ck_assert(record_next(&records) == 0 && records.error == (_i ? -EPIPE : -EPROTO));
}
END_TEST

TCase *record_tests(void)
{
    TCase *tests = tcase_create("records");
    tcase_add_checked_fixture(tests, start_writing, finish);
    tcase_add_test(tests, words_that_a_version_adds_or_lacks_do_no_harm);
    tcase_add_test(tests, records_of_any_size_cross_the_buffer_whole);
    tcase_add_loop_test(tests, a_text_that_does_not_fit_and_a_cut_record_are_errors, 0, 2);
    return tests;
}
