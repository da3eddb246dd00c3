#include "rig.h"

int main(void)
{
    Suite *suite = suite_create("policy");

    suite_add_tcase(suite, segment_tests());
    suite_add_tcase(suite, history_tests());
    suite_add_tcase(suite, admission_tests());
    suite_add_tcase(suite, workload_tests());

    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    int failures = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failures > 0;
}
