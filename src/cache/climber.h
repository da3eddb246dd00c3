/* Sizes the window by hill climbing on the hit ratio. */
#ifndef CREMA_CACHE_CLIMBER_H
#define CREMA_CACHE_CLIMBER_H

#include <stdbool.h>
#include <stdint.h>

struct climber {
    double share; /* of the maximum that the window should have */
    double step;
    double previous_hit_ratio;
    uint64_t hits, requests; /* in the current sample */
};

void climber_init(struct climber *climber);
/* Counts a request to a cache of this many entries. Returns true if the share has changed. */
bool climber_record(struct climber *climber, bool hit, uint64_t entries);

#endif
