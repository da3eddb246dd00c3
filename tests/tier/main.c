#include <stdio.h>
#include <stdlib.h>

#include "memcached.h"

enum {
    EXIT_SKIPPED = 77
};

int main(void)
{
    Suite *suite = suite_create("tier");
    suite_add_tcase(suite, name_tests());
    suite_add_tcase(suite, folder_tests());
    suite_add_tcase(suite, disk_tests());
#ifndef __SANITIZE_THREAD__ /* these race with nothing, and would take it long */
    suite_add_tcase(suite, admission_tests());
    suite_add_tcase(suite, damage_tests());
#endif
    bool has_skipped = false;
#if CREMA_HAS_MEMCACHED
    if (memcached_is_installed()) {
        suite_add_tcase(suite, shared_tests());
        suite_add_tcase(suite, server_tests());
    } else {
        puts("memcached is not installed: the shared tier's tests are skipped");
        has_skipped = true;
    }
#endif
    SRunner *runner = srunner_create(suite);
    srunner_run_all(runner, CK_ENV);
    bool failed = srunner_ntests_failed(runner) > 0;
    srunner_free(runner);
    return failed ? EXIT_FAILURE : has_skipped ? EXIT_SKIPPED : EXIT_SUCCESS;
}
