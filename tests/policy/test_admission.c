/* The duel between a candidate and a victim. */
#include "cache/admission.h"
#include "rig.h"

enum {
    CANDIDATE = 1,
    VICTIM = 2,
    VICTIM_IDLE_TICKS = 100
};

static bool duel(struct admission *admission, unsigned frequency, unsigned gap,
                 unsigned victim_frequency)
{
    struct use_clock clock = {.stamp = VICTIM_IDLE_TICKS, .ticks_since_ageing = VICTIM_IDLE_TICKS};
    struct policy_node victim = {.hash = hash_of(VICTIM), .frequency = victim_frequency};
    struct policy_node candidate = {
        .hash = hash_of(CANDIDATE), .frequency = frequency, .gap = gap, .last_use = clock.stamp};

    return admission_admit(admission, &clock, 1, &candidate, &victim);
}

START_TEST(the_use_that_brought_a_candidate_does_not_count)
{
    struct admission admission = {0};

    ck_assert(!duel(&admission, 3, GAP_UNKNOWN, 3));
    ck_assert(!duel(&admission, 4, GAP_UNKNOWN, 3));
    ck_assert(duel(&admission, 5, GAP_UNKNOWN, 3));
}

START_TEST(a_quick_return_beats_an_idle_victim)
{
    struct admission admission = {0};

    ck_assert(duel(&admission, 2, VICTIM_IDLE_TICKS / 2, MAX_FREQUENCY));
    ck_assert(!duel(&admission, 2, VICTIM_IDLE_TICKS, MAX_FREQUENCY));
}

START_TEST(recency_counts_only_while_it_wins_its_trials)
{
    struct admission admission = {0};

    for (int trial = 0; trial < 1000; trial++) {
        duel(&admission, 2, 1, 5);
        admission_observe(&admission, hash_of(VICTIM));
        admission_observe(&admission, hash_of(CANDIDATE));
    }
    ck_assert(!duel(&admission, 2, 1, 5));
    for (int trial = 0; trial < 10; trial++) {
        duel(&admission, 2, 1, 5);
        admission_observe(&admission, hash_of(CANDIDATE));
    }
    ck_assert(duel(&admission, 2, 1, 5));
}

START_TEST(a_warm_candidate_wins_one_time_in_128_and_a_cool_one_never)
{
    struct admission admission = {.random = _i};
    int warm_wins = 0;
    int cool_wins = 0;

    for (int i = 0; i < 128 * 1000; i++) {
        warm_wins += duel(&admission, 6, GAP_UNKNOWN, MAX_FREQUENCY);
        cool_wins += duel(&admission, 5, GAP_UNKNOWN, MAX_FREQUENCY);
    }
    ck_assert(warm_wins > 850 && warm_wins < 1150);
    ck_assert_int_eq(cool_wins, 0);
}

/* Keys with one hash pool their uses in the history, and each of them enters as hot as can be. */
START_TEST(colliding_keys_cannot_lock_their_victims_in)
{
    enum {
        MAXIMUM = 500,
        HONEST = 400,
        COLLIDING = 20000
    };
    struct rig rig =
        rig_open((struct policy_config){.maximum = MAXIMUM, .seed = _i}, HONEST + COLLIDING);
    uint32_t next = HONEST;

    for (uint32_t key = HONEST; key < HONEST + COLLIDING; key++)
        rig.entries[key].node.hash = hash_of(COLLIDING);
    rig_loop(&rig, next, 2 * MAXIMUM, MAX_FREQUENCY);
    for (; next < HONEST + 2 * MAXIMUM; next++)
        if (rig.entries[next].resident)
            rig_remove(&rig, next);
    rig_loop(&rig, next, MAXIMUM, 1);
    ck_assert_uint_gt(rig.entries[next].node.frequency, MAX_FREQUENCY / 2);
    next += MAXIMUM;

    /* Too few passes for the honest keys to win on frequency, or for ageing to decide. */
    for (int pass = 0; pass < 4; pass++, next += 10) {
        rig_loop(&rig, 0, HONEST, 1);
        rig_loop(&rig, next, 10, 1);
    }
    ck_assert_double_ge(rig_resident_share(&rig, 0, HONEST), 0.9);
    rig_close(&rig);
}

TCase *admission_tests(void)
{
    TCase *tests = tcase_create("admission");

    tcase_add_test(tests, the_use_that_brought_a_candidate_does_not_count);
    tcase_add_test(tests, a_quick_return_beats_an_idle_victim);
    tcase_add_test(tests, recency_counts_only_while_it_wins_its_trials);
    tcase_add_loop_test(tests, a_warm_candidate_wins_one_time_in_128_and_a_cool_one_never, 0, 2);
    tcase_add_loop_test(tests, colliding_keys_cannot_lock_their_victims_in, 0, 3);
    return tests;
}
