#include "predict/history.h"
#include "tests.h"

START_TEST(the_expected_length_is_one_that_most_survivors_reached)
{
    struct lengths lengths = {0};

    ck_assert_uint_eq(lengths_expect(&lengths, 1), 0);
    lengths_add(&lengths, 1000); /* which the next eight push out */
    for (uint64_t i = 0; i < KEPT_LENGTHS; i++)
        lengths_add(&lengths, 10 + 10 * (i * 3 % KEPT_LENGTHS));
    ck_assert_uint_eq(lengths_expect(&lengths, 1), 20);
    ck_assert_uint_eq(lengths_expect(&lengths, 55), 60);
    ck_assert_uint_eq(lengths_expect(&lengths, 81), 0);
    ck_assert_uint_eq(lengths_longest(&lengths), 80);
}

START_TEST(a_kind_is_an_extension_in_any_case)
{
    static const char *const plain[] = {"README", "a.", "part.0001", "x.0a1b2c3d4e5f6a7b"};

    ck_assert_uint_eq(name_kind("a.b.jpg"), name_kind("7.JPG"));
    ck_assert_uint_ne(name_kind("a.mp3"), name_kind("a.mp4"));
    for (size_t i = 0; i < COUNT_OF(plain); i++)
        ck_assert_uint_eq(name_kind(plain[i]), name_kind(""));
}

static struct histories histories;

static void spend(struct file_group group, int64_t bytes)
{
    history_earn(histories_edit(&histories, group), -bytes);
    histories_share(&histories, group);
}

static int64_t spent_in(struct file_group group)
{
    return FIRST_CREDIT_BYTES - histories_find(&histories, group)->credit_bytes;
}

START_TEST(waste_stays_with_its_folder_and_kind_and_goes_to_new_folders)
{
    spend((struct file_group){1, 7}, 10);
    spend((struct file_group){2, 7}, 100);
    ck_assert_int_eq(spent_in((struct file_group){1, 7}), 10);
    ck_assert_int_eq(spent_in((struct file_group){2, 8}), 0);
    ck_assert_int_eq(spent_in((struct file_group){3, 7}), 110);

    for (uint64_t folder_id = 10; folder_id < (uint64_t)10 * HISTORY_SLOTS; folder_id++)
        spend((struct file_group){folder_id, 7}, 0);
    ck_assert_int_eq(spent_in((struct file_group){1, 7}), 110);
}

TCase *history_tests(void)
{
    TCase *tests = tcase_create("history");
    tcase_add_test(tests, the_expected_length_is_one_that_most_survivors_reached);
    tcase_add_test(tests, a_kind_is_an_extension_in_any_case);
    tcase_add_test(tests, waste_stays_with_its_folder_and_kind_and_goes_to_new_folders);
    return tests;
}
