#ifndef CREMAFS_TESTS_PREDICT_TESTS_H
#define CREMAFS_TESTS_PREDICT_TESTS_H

#include <check.h>
#include <stdbool.h>

#include "base/units.h"

TCase *allowance_tests(void);
TCase *bandwidth_tests(void);
TCase *history_tests(void);
TCase *pattern_tests(void);
TCase *place_tests(void);

#endif
