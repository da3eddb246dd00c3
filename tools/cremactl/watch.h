/* What `top` knows of a mount: its two latest samples, and the hit ratio of earlier intervals. */
#ifndef CREMACTL_WATCH_H
#define CREMACTL_WATCH_H

#include "base/ioctls.h"
#include "metrics.h"

enum {
    WATCH_HISTORY = 512
};

struct watch_sample {
    uint64_t taken_ns;
    json_t *metrics;
    uint64_t load_count, load_ns; /* reads of the backing, and their time in all */
    int hottest_error;
    struct control_hot_files hottest;
};

/* Start with only `mount` set. */
struct watch {
    const struct mount *mount;
    struct watch_sample earlier, latest;
    uint64_t interval_count;
    struct interval {
        uint64_t hits, requests;
    } intervals[WATCH_HISTORY]; /* a ring */
};

/* Waits for the daemon. */
int sample_take(const struct mount *mount, struct watch_sample *sample);

/* Takes the sample over. */
void watch_add(struct watch *watch, const struct watch_sample *sample);
void watch_free(struct watch *watch);

/* These are all zero until there are two samples. 0 intervals back is the latest. */
struct interval watch_interval(const struct watch *watch, uint64_t intervals_back);
uint64_t watch_growth(const struct watch *watch, const char *key);
uint64_t watch_rate(const struct watch *watch, const char *key);
uint64_t watch_mean_load_ns(const struct watch *watch);

#endif
