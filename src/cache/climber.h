/* Sizes the window: space goes to the side of the cache where one more slot earns more hits. */
#ifndef CREMA_CACHE_CLIMBER_H
#define CREMA_CACHE_CLIMBER_H

#include "history.h"

#define CLIMBER_FIRST_SHARE 0.01

/* Each takes the window's share of a cache of `capacity` entries, and returns the new share. */
double climb_after_miss(double share, uint64_t capacity, const struct recollection *known);
double climb_after_probation_hit(double share, uint64_t capacity, uint64_t probation_entries);

#endif
