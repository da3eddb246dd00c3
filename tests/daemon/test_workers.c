/* The pool of threads. */
#include "tests.h"

#include <semaphore.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/workers.h"

enum {
    JOBS = 200,
    THREADS = 8,
    EXTRA_SLOTS = 96
};

static struct workers *pool;
static struct job jobs[JOBS];
static atomic_uint started, finished;
static sem_t arrived, gate;

static void create_pool(unsigned max_threads)
{
    sem_init(&arrived, 0, 0);
    sem_init(&gate, 0, 0);
    pool = workers_create("test", max_threads, EXTRA_SLOTS);
    ck_assert_ptr_nonnull(pool);
}

static void destroy_pool(void)
{
    workers_destroy(pool);
    pool = NULL;
}

static void submit_all(void (*run)(struct job *job))
{
    for (size_t i = 0; i < JOBS; i++)
        workers_submit(pool, &jobs[i], run);
}

static bool drains_within(uint64_t duration_ns)
{
    return workers_drain(pool, clock_now_ns() + duration_ns);
}

static void wait_at_the_gate(struct job *job)
{
    (void)job;
    started++;
    sem_post(&arrived);
    sem_wait(&gate);
    sem_post(&gate);
    finished++;
}

static void take_a_turn(struct job *job)
{
    require(job == &jobs[finished++]);
}

START_TEST(blocked_jobs_get_a_thread_each_up_to_the_limit)
{
    create_pool(THREADS);
    submit_all(wait_at_the_gate);
    for (int i = 0; i < THREADS; i++)
        sem_wait(&arrived);
    ck_assert(!drains_within(50 * MILLISECOND_NS));
    ck_assert_uint_eq(started, THREADS);
    sem_post(&gate);
    ck_assert(drains_within(FOREVER_NS));
    ck_assert_uint_eq(finished, JOBS);
}
END_TEST

START_TEST(idle_threads_end_but_for_one_and_all_are_joined)
{
    uint64_t deadline_ns = clock_now_ns() + 30 * SECOND_NS; /* they end after 10 s */

    create_pool(THREADS);
    submit_all(wait_at_the_gate);
    sem_post(&gate);
    while (joined_threads < THREADS - 1 && clock_now_ns() < deadline_ns)
        clock_sleep(50 * MILLISECOND_NS);
    ck_assert_uint_eq(joined_threads, THREADS - 1);
    out_of_threads = true;
    submit_all(wait_at_the_gate);
    ck_assert(drains_within(FOREVER_NS));
}
END_TEST

START_TEST(one_thread_keeps_the_order_and_destroy_runs_what_is_queued)
{
    create_pool(1);
    ck_assert(drains_within(0));
    submit_all(take_a_turn);
    destroy_pool();
    ck_assert_uint_eq(finished, JOBS);
}
END_TEST

static void pass_on_to_a_new_job(struct job *job)
{
    free(job);
    if (++finished < JOBS)
        workers_submit(pool, malloc(sizeof(*job)), pass_on_to_a_new_job);
}

START_TEST(a_job_may_free_itself_and_submit_another_that_drain_waits_for)
{
    create_pool(THREADS);
    pass_on_to_a_new_job(NULL);
    ck_assert(drains_within(FOREVER_NS));
    ck_assert_uint_eq(finished, JOBS);
}
END_TEST

START_TEST(a_pool_needs_a_first_thread_and_no_other)
{
    create_pool(THREADS);
    out_of_threads = true;
    ck_assert_ptr_null(workers_create("other", THREADS, 0));
    submit_all(take_a_turn);
    ck_assert(drains_within(FOREVER_NS));
    ck_assert_uint_eq(finished, JOBS);
}
END_TEST

static atomic_uint passed;

static void pass(struct job *job)
{
    (void)job;
    passed++;
}

/* Until every job that can start has, and has stalled. */
static void tick_long(void)
{
    for (int i = 0; i < 8 * STALL_TICKS; i++)
        workers_tick(pool);
}

static void await_started(unsigned count)
{
    for (unsigned i = 0; i < count; i++)
        sem_wait(&arrived);
    ck_assert(!drains_within(20 * MILLISECOND_NS));
    ck_assert_uint_eq(started, count);
}

static void assert_passes(const struct quota_path *path)
{
    static struct job other;
    unsigned before = passed;

    workers_submit_for(pool, path, &other, pass);
    while (passed == before)
        clock_sleep(MILLISECOND_NS);
}

static void release_all(unsigned count)
{
    sem_post(&gate);
    ck_assert(drains_within(FOREVER_NS));
    ck_assert_uint_eq(finished, count);
}

START_TEST(jobs_that_hang_on_one_file_take_its_quota_and_leave_the_rest)
{
    static const struct quota_path sick = {1, {7}}, sibling = {2, {7}};

    create_pool(THREADS);
    for (size_t i = 0; i < JOBS; i++)
        workers_submit_for(pool, &sick, &jobs[i], wait_at_the_gate);
    tick_long();
    await_started(THREADS + EXTRA_SLOTS / 32);
    assert_passes(&sibling);
    ck_assert(!workers_withdraw(pool, &jobs[0]));
    ck_assert(workers_withdraw(pool, &jobs[JOBS - 1]));
    release_all(JOBS - 1);
}
END_TEST

START_TEST(jobs_that_hang_below_one_folder_leave_room_in_the_folder_above)
{
    static const struct quota_path above = {JOBS + 1, {7}}, elsewhere = {JOBS + 2, {9}};
    static struct quota_path sick[JOBS];

    create_pool(THREADS);
    for (unsigned i = 0; i < JOBS; i++) {
        sick[i] = (struct quota_path){i + 1, {7, 8, 100 + i}};
        workers_submit_for(pool, &sick[i], &jobs[i], wait_at_the_gate);
    }
    tick_long();
    await_started(THREADS + EXTRA_SLOTS / 3);
    assert_passes(&above);
    assert_passes(&elsewhere);
    release_all(JOBS);
}
END_TEST

START_TEST(jobs_without_a_quota_end_at_the_extra_slots)
{
    create_pool(THREADS);
    submit_all(wait_at_the_gate);
    tick_long();
    await_started(THREADS + EXTRA_SLOTS);
    release_all(JOBS);
}
END_TEST

static void wait_without_a_slot(struct job *job)
{
    workers_leave_slot();
    wait_at_the_gate(job);
}

START_TEST(a_job_that_leaves_its_slot_lets_the_next_start)
{
    create_pool(1);
    submit_all(wait_without_a_slot);
    await_started(JOBS);
    release_all(JOBS);
}
END_TEST

TCase *worker_tests(void)
{
    TCase *tests = tcase_create("workers");

    tcase_set_timeout(tests, 120);
    tcase_add_checked_fixture(tests, NULL, destroy_pool);
    tcase_add_test(tests, blocked_jobs_get_a_thread_each_up_to_the_limit);
    tcase_add_test(tests, idle_threads_end_but_for_one_and_all_are_joined);
    tcase_add_test(tests, one_thread_keeps_the_order_and_destroy_runs_what_is_queued);
    tcase_add_test(tests, a_job_may_free_itself_and_submit_another_that_drain_waits_for);
    tcase_add_test(tests, a_pool_needs_a_first_thread_and_no_other);
    tcase_add_test(tests, jobs_that_hang_on_one_file_take_its_quota_and_leave_the_rest);
    tcase_add_test(tests, jobs_that_hang_below_one_folder_leave_room_in_the_folder_above);
    tcase_add_test(tests, jobs_without_a_quota_end_at_the_extra_slots);
    tcase_add_test(tests, a_job_that_leaves_its_slot_lets_the_next_start);
    return tests;
}
