/* The advisor's forecasts against the policy itself at full size, on generated traces. */
#include "tests.h"

#include <malloc.h>
#include <pthread.h>
#include <stdlib.h>

#include "cache/policy.h"
#include "pages/advisor.h"

enum {
    PAGE_SHIFT = 12,
    BUDGET_PAGES = 4096,
    KEYS = 8 * BUDGET_PAGES,
    REQUESTS = 5 * KEYS
};

static uint64_t scramble(uint64_t number)
{
    for (int round = 0; round < 3; round++)
        number = (number ^ number >> 29) * 6364136223846793005U + 1442695040888963407U;
    return number ^ number >> 32;
}

static uint32_t skewed(uint32_t request)
{
    double share = (double)(scramble(request) % KEYS) / KEYS;
    return (uint32_t)(share * share * share * KEYS);
}

static uint32_t looping(uint32_t request)
{
    return request % (3 * BUDGET_PAGES);
}

/* Three pages get half of the requests. Counting a sample's hits would be far off on this. */
static uint32_t with_very_hot_pages(uint32_t request)
{
    return request % 2 ? request % 3 : skewed(request);
}

static uint32_t (*const traces[])(uint32_t request) = {skewed, looping, with_very_hot_pages};

static double simulate_in_full(uint32_t (*trace)(uint32_t), uint64_t pages)
{
    struct policy *policy = policy_create(&(struct policy_config){.maximum = pages});
    struct policy_node *nodes = calloc(KEYS, sizeof(*nodes));
    unsigned hits = 0;
    bool rejected;

    ck_assert(policy && nodes);
    for (uint32_t request = 0; request < REQUESTS; request++) {
        struct policy_node *node = &nodes[trace(request)];
        if (node->weight) {
            hits++;
            policy_touch(policy, node);
        } else {
            *node = (struct policy_node){.hash = scramble(node - nodes), .weight = 1};
            policy_add(policy, node);
        }
        while ((node = policy_evict(policy, &rejected)))
            node->weight = 0;
    }
    policy_destroy(policy);
    free(nodes);
    return (double)hits / REQUESTS;
}

static struct advisor *create(uint64_t size_bytes, unsigned page_shift)
{
    struct advisor *advisor = advisor_create(size_bytes, page_shift, 1);
    ck_assert_ptr_nonnull(advisor);
    return advisor;
}

static struct control_advice ask(struct advisor *advisor)
{
    struct control_advice advice;
    advisor_forecast(advisor, &advice);
    return advice;
}

static double hit_ratio(const struct control_forecast *forecast)
{
    return (double)forecast->hit_count / (double)forecast->sampled_count;
}

START_TEST(forecasts_are_within_three_points_of_the_full_policy)
{
    struct advisor *advisor = create((uint64_t)BUDGET_PAGES << PAGE_SHIFT, PAGE_SHIFT);

    for (uint32_t request = 0; request < REQUESTS; request++) {
        uint32_t key = traces[_i](request);
        advisor_note(advisor, key / 100, key % 100, 1);
    }
    struct control_advice advice = ask(advisor);
    ck_assert_uint_eq(advice.count, 7);
    for (unsigned i = 0; i < advice.count; i += 2) {
        const struct control_forecast *forecast = &advice.forecasts[i];
        ck_assert_double_eq_tol(hit_ratio(forecast),
                                simulate_in_full(traces[_i], forecast->size_bytes >> PAGE_SHIFT),
                                0.03);
    }
    advisor_destroy(advisor);
}
END_TEST

START_TEST(no_size_seems_better_than_one_that_holds_everything)
{
    for (uint64_t file_id = 1; file_id <= 200; file_id++) {
        struct advisor *advisor = create(64 * MIB, PAGE_SHIFT);
        for (int pass = 0; pass < 10; pass++)
            advisor_note(advisor, file_id, 0, 512);
        struct control_advice advice = ask(advisor);
        for (unsigned i = 1; i < advice.count; i++)
            ck_assert_double_eq(hit_ratio(&advice.forecasts[i]), hit_ratio(&advice.forecasts[0]));
        ck_assert_double_eq_tol(hit_ratio(&advice.forecasts[0]), 0.9, 0.005);
        advisor_destroy(advisor);
    }
}
END_TEST

START_TEST(only_sizes_that_can_be_mounted_are_forecast)
{
    struct advisor *advisor = create(MIB, 20);

    advisor_note(advisor, 1, 0, 2);
    advisor_note(advisor, 1, 0, 2);
    struct control_advice advice = ask(advisor);
    ck_assert_uint_eq(advice.count, 4);
    ck_assert_uint_eq(advice.forecasts[0].size_bytes, MIB);
    ck_assert_uint_eq(advice.forecasts[0].hit_count, 0);
    ck_assert_uint_eq(advice.forecasts[1].hit_count, 2);

    advisor_resize(advisor, 1024 * TIB);
    advice = ask(advisor);
    ck_assert_uint_eq(advice.request_count, 0);
    ck_assert_uint_eq(advice.forecasts[0].size_bytes, 128 * TIB);
    advisor_destroy(advisor);
}
END_TEST

START_TEST(a_full_advisor_samples_few_pages_and_takes_under_two_mib)
{
    struct mallinfo2 before = mallinfo2();
    struct advisor *advisor = create(4 * GIB, PAGE_SHIFT);

    for (uint64_t page = 0; page < 33 * GIB >> PAGE_SHIFT; page += 256)
        advisor_note(advisor, 1, page, 256);
    struct mallinfo2 after = mallinfo2(); /* all zero under a sanitizer */
    ck_assert_uint_lt(after.uordblks + after.hblkhd - before.uordblks - before.hblkhd, 2 * MIB);
    struct control_advice advice = ask(advisor);
    ck_assert_uint_lt(advice.sampled_count, advice.request_count / 30);
    advisor_destroy(advisor);
}
END_TEST

START_TEST(without_memory_a_size_is_left_out)
{
    struct advisor *advisor = create(MIB, PAGE_SHIFT);

    out_of_memory = true;
    advisor_note(advisor, 1, 0, 256);
    out_of_memory = false;
    advisor_note(advisor, 1, 0, 256);
    ck_assert_uint_eq(ask(advisor).count, 0);
    advisor_destroy(advisor);
}
END_TEST

static void *read_on(void *advisor)
{
    for (uint32_t request = 0; request < 2000; request++)
        advisor_note(advisor, 1, skewed(request), 8);
    return NULL;
}

START_TEST(reads_may_race_with_resizes)
{
    struct advisor *advisor = create(MIB, PAGE_SHIFT);
    pthread_t threads[3];

    for (size_t i = 0; i < COUNT_OF(threads); i++)
        ck_assert_int_eq(pthread_create(&threads[i], NULL, read_on, advisor), 0);
    for (unsigned round = 0; round < 100; round++) {
        advisor_resize(advisor, MIB << round % 10);
        struct control_forecast forecast = ask(advisor).forecasts[0];
        ck_assert_uint_le(forecast.hit_count, forecast.sampled_count);
        advisor_reset(advisor);
    }
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    advisor_destroy(advisor);
}
END_TEST

TCase *advisor_tests(void)
{
    TCase *tests = tcase_create("advisor");
    tcase_add_loop_test(tests, forecasts_are_within_three_points_of_the_full_policy, 0,
                        COUNT_OF(traces));
    tcase_add_test(tests, no_size_seems_better_than_one_that_holds_everything);
    tcase_add_test(tests, only_sizes_that_can_be_mounted_are_forecast);
    tcase_add_test(tests, a_full_advisor_samples_few_pages_and_takes_under_two_mib);
    tcase_add_test(tests, without_memory_a_size_is_left_out);
    tcase_add_test(tests, reads_may_race_with_resizes);
    return tests;
}
