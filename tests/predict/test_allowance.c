#include "predict/allowance.h"
#include "tests.h"

enum {
    LABEL = 1,
    PICTURE = 2
};

static unsigned spend_all(struct allowances *allowances, uint32_t kind, uint64_t bytes)
{
    unsigned count = 0;
    while (allowance_spend(allowances, kind, bytes))
        count++;
    return count;
}

START_TEST(only_reading_a_kind_pays_for_more_of_it)
{
    struct allowances allowances = {0};

    ck_assert_uint_eq(spend_all(&allowances, PICTURE, 300 * KIB), 3);
    allowance_earn(&allowances, LABEL, MIB);
    ck_assert(!allowance_covers(&allowances, PICTURE, 0));
    allowance_earn(&allowances, PICTURE, 300 * KIB);
    ck_assert(allowance_covers(&allowances, PICTURE, 0));
    ck_assert_uint_eq(spend_all(&allowances, PICTURE, 300 * KIB), 4);
    ck_assert(allowance_spend(&allowances, PICTURE, KIB));
}

START_TEST(much_reading_leaves_a_bounded_allowance)
{
    struct allowances allowances = {0};

    allowance_earn(&allowances, PICTURE, 1000 * MIB);
    ck_assert_uint_eq(spend_all(&allowances, PICTURE, MIB), 16);
}

TCase *allowance_tests(void)
{
    TCase *tests = tcase_create("allowance");
    tcase_add_test(tests, only_reading_a_kind_pays_for_more_of_it);
    tcase_add_test(tests, much_reading_leaves_a_bounded_allowance);
    return tests;
}
