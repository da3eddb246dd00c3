/* Unit tests of the parts of the daemon that need no mount. Each runs in a process of its own. */
#ifndef CREMAFS_TESTS_DAEMON_TESTS_H
#define CREMAFS_TESTS_DAEMON_TESTS_H

#include <check.h>
#include <errno.h>
#include <stdatomic.h>
#include <stdbool.h>

#include "base/units.h"

#define GIB (1024 * MIB)
#define TIB (1024 * GIB)

/* As ck_assert, which makes a system call even when it passes. For loops and threads. */
#define require(condition) ((condition) ? (void)0 : ck_abort_msg("Not true: %s", #condition))

/* While these are set, calloc and pthread_create fail. */
extern atomic_bool out_of_memory, out_of_threads;
extern atomic_uint joined_threads;

TCase *advisor_tests(void);
TCase *copy_filter_tests(void);
TCase *heat_tests(void);
TCase *histogram_tests(void);
TCase *log_tests(void);
TCase *memory_tests(void);
TCase *option_tests(void);
TCase *pressure_tests(void);
TCase *quantity_tests(void);
TCase *pacer_tests(void);
TCase *read_queue_tests(void);
TCase *record_tests(void);
TCase *retry_tests(void);
TCase *rule_tests(void);
TCase *slab_tests(void);
TCase *table_tests(void);
TCase *traits_tests(void);
TCase *worker_tests(void);

#endif
