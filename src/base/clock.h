/* Every time named *_ns is a reading of clock_now_ns, unless its name says "wall". */
#ifndef CREMAFS_BASE_CLOCK_H
#define CREMAFS_BASE_CLOCK_H

#include <pthread.h>
#include <stdbool.h>
#include <time.h>

#include "base/units.h"

/* Counts time spent suspended, during which the backing can change. Never 0. */
uint64_t clock_now_ns(void);
/* Stands still during a suspend, so it is for judging whether something has hung. */
uint64_t clock_awake_ns(void);
uint64_t clock_wall_ns(void);
/* Saturates outside the years 1970 to 2170. */
uint64_t timespec_to_ns(struct timespec time);
void clock_sleep(uint64_t duration_ns);
/* One wait on a condition. Returns false once the deadline has passed. */
bool clock_wait_until(pthread_cond_t *condition, pthread_mutex_t *lock, uint64_t deadline_ns);

#endif
