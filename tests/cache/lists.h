/* Walks the lists of the policy and of the timer wheel, to check them. */
#ifndef CREMA_TESTS_CACHE_LISTS_H
#define CREMA_TESTS_CACHE_LISTS_H

#include "cache/policy.h"
#include "cache/timer_wheel.h"

/* Returns the first broken invariant in words, or NULL. */
const char *policy_check(const struct policy *policy);
/* Counts the timers. Returns SIZE_MAX if a list is broken. */
size_t wheel_count(const struct timer_wheel *wheel);

#endif
