/* The record of threads that retry after ESTALE, and the orphan descriptors that it keeps. */
#include "resolve/retry.h"
#include "tests.h"

enum {
    THREAD = 1000,
    OTHER_THREAD,
    FAILED_ID = 7,
    FOUND_ID
};

static struct retries retries;
static struct closer closer;
static struct descriptor *orphan; /* with a reference of the test's own */

static void set_up(void)
{
    closer_init(&closer, workers_create("closer", 1, 0));
    ck_assert_int_eq(descriptor_adopt(&closer, open("/dev/null", O_RDONLY), &orphan), 0);
}

static void tear_down(void)
{
    retries_expire(&retries, clock_now_ns() + 10 * SECOND_NS);
    ck_assert_uint_eq(retries.count, 0);
    ck_assert_uint_eq(orphan->references, 1);
    descriptor_put(orphan);
    workers_destroy(closer.workers);
}

static void fail_and_look_up(pid_t thread)
{
    retry_begin(&retries, thread, FAILED_ID);
    retry_end_lookup(&retries, thread, "name", FOUND_ID,
                     (struct orphan){.descriptor = descriptor_get(orphan)});
}

START_TEST(only_a_few_lookups_of_one_name_by_the_refused_thread_are_special)
{
    ck_assert(!retry_wants_lookup(&retries, THREAD, "name"));
    retry_begin(&retries, THREAD, FAILED_ID);
    ck_assert(retry_wants_lookup(&retries, THREAD, "name") &&
              !retry_wants_lookup(&retries, OTHER_THREAD, "name"));
    retry_end_lookup(&retries, THREAD, "name", FOUND_ID, (struct orphan){0});
    ck_assert(!retry_wants_lookup(&retries, THREAD, "other"));
    for (unsigned count = 1; count < MAX_RETRY_LOOKUPS; count++) {
        ck_assert(retry_wants_lookup(&retries, THREAD, "name"));
        retry_end_lookup(&retries, THREAD, "name", FOUND_ID, (struct orphan){0});
    }
    ck_assert(!retry_wants_lookup(&retries, THREAD, "name"));
    ck_assert(retry_is_for(&retries, THREAD, FAILED_ID));
    ck_assert(!retry_is_for(&retries, THREAD, FOUND_ID));
    ck_assert(!retry_is_for(&retries, OTHER_THREAD, FAILED_ID));
}
END_TEST

START_TEST(anyone_may_share_an_orphan_and_only_its_thread_may_take_it)
{
    fail_and_look_up(THREAD);
    ck_assert_ptr_null(retry_find_orphan(&retries, FAILED_ID));
    ck_assert_ptr_eq(retry_find_orphan(&retries, FOUND_ID), orphan);
    descriptor_put(orphan);
    ck_assert_ptr_null(retry_take_orphan(&retries, OTHER_THREAD, FOUND_ID).descriptor);
    ck_assert_ptr_eq(retry_take_orphan(&retries, THREAD, FOUND_ID).descriptor, orphan);
    descriptor_put(orphan);
    ck_assert_uint_eq(retries.count, 0);
}
END_TEST

START_TEST(an_orphan_that_no_retry_wants_is_let_go)
{
    retry_end_lookup(&retries, THREAD, "name", FOUND_ID,
                     (struct orphan){.descriptor = descriptor_get(orphan)});
    ck_assert_uint_eq(orphan->references, 1);
}
END_TEST

START_TEST(a_thread_has_one_retry_unless_it_cannot_be_told_from_others)
{
    fail_and_look_up(THREAD);
    fail_and_look_up(THREAD);
    ck_assert_uint_eq(orphan->references, 1 + 1);
    fail_and_look_up(0);
    fail_and_look_up(0);
    ck_assert_uint_eq(orphan->references, 1 + 3);
}
END_TEST

START_TEST(a_retry_lasts_a_second)
{
    uint64_t before_ns = clock_now_ns();
    fail_and_look_up(THREAD);
    retries_expire(&retries, before_ns + SECOND_NS - 1);
    ck_assert_uint_eq(orphan->references, 2);
    retries_expire(&retries, clock_now_ns() + SECOND_NS);
    ck_assert_uint_eq(orphan->references, 1);
}
END_TEST

START_TEST(a_pause_does_not_count_against_a_retry)
{
    fail_and_look_up(THREAD);
    clock_sleep(MILLISECOND_NS);
    uint64_t resumed_ns = clock_now_ns();
    retries_prolong(&retries);
    retries_expire(&retries, resumed_ns + SECOND_NS - 1);
    ck_assert_uint_eq(orphan->references, 2);
}
END_TEST

START_TEST(a_retry_outlasts_a_slow_look_up)
{
    retry_begin(&retries, THREAD, 1);
    retries_expire(&retries, clock_now_ns() + 5 * SECOND_NS);
    ck_assert(retry_wants_lookup(&retries, THREAD, "name"));
}
END_TEST

START_TEST(a_full_table_forgets_its_oldest)
{
    for (pid_t thread = 1; thread <= MAX_RETRYING_THREADS + 1; thread++)
        fail_and_look_up(thread);
    ck_assert_uint_eq(retries.count, MAX_RETRYING_THREADS);
    ck_assert(!retry_is_for(&retries, 1, FAILED_ID) && retry_is_for(&retries, 2, FAILED_ID));
    ck_assert(retry_is_for(&retries, MAX_RETRYING_THREADS + 1, FAILED_ID));
}
END_TEST

TCase *retry_tests(void)
{
    TCase *tests = tcase_create("retry");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, only_a_few_lookups_of_one_name_by_the_refused_thread_are_special);
    tcase_add_test(tests, anyone_may_share_an_orphan_and_only_its_thread_may_take_it);
    tcase_add_test(tests, an_orphan_that_no_retry_wants_is_let_go);
    tcase_add_test(tests, a_thread_has_one_retry_unless_it_cannot_be_told_from_others);
    tcase_add_test(tests, a_retry_lasts_a_second);
    tcase_add_test(tests, a_pause_does_not_count_against_a_retry);
    tcase_add_test(tests, a_retry_outlasts_a_slow_look_up);
    tcase_add_test(tests, a_full_table_forgets_its_oldest);
    return tests;
}
