/* The end of each Check program's main. */
#ifndef CREMAFS_TESTS_SUITE_H
#define CREMAFS_TESTS_SUITE_H

#include <check.h>
#include <stdlib.h>

/* `cases` ends with NULL. Returns the exit status. */
static inline int run_suite(const char *name, TCase *const *cases)
{
    Suite *suite = suite_create(name);
    SRunner *runner = srunner_create(suite);

    for (; *cases; cases++)
        suite_add_tcase(suite, *cases);
    srunner_run_all(runner, CK_ENV);
    int failures = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failures > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

#endif
