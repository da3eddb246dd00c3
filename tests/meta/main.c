#include "fixture.h"

int main(void)
{
    TCase *topics[] = {aging_tests(),     attribute_tests(), freshness_tests(), identity_tests(),
                       invariant_tests(), random_tests(),    tree_tests()};
    Suite *suite = suite_create("meta");
    SRunner *runner = srunner_create(suite);

    for (size_t i = 0; i < COUNT_OF(topics); i++)
        suite_add_tcase(suite, topics[i]);
    srunner_run_all(runner, CK_ENV);
    bool failed = srunner_ntests_failed(runner) > 0;
    srunner_free(runner);
    return failed;
}
