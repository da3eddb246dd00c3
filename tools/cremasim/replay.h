/* Replays a trace through one policy at one size, from an empty cache. */
#ifndef CREMASIM_REPLAY_H
#define CREMASIM_REPLAY_H

#include <stdint.h>

#include "console.h"
#include "trace.h"

enum {
    POLICY_NAME_BYTES = 24
};

struct replay_run;

/* Sets run->hits. Returns 0 or -ENOMEM. */
typedef int replay_fn(const struct trace *trace, struct replay_run *run);

struct policy_choice {
    char name[POLICY_NAME_BYTES];
    replay_fn *replay;
    double fixed_window; /* as in struct policy_config */
};

struct replay_run {
    const struct policy_choice *policy;
    uint64_t pages;
    uint64_t seed;
    uint64_t hits;
    size_t number, total; /* for the progress line */
};

replay_fn replay_policy, replay_lru, replay_opt;

static inline double hit_ratio(const struct trace *trace, const struct replay_run *run)
{
    return (double)run->hits / trace->request_count;
}

static inline void replay_progress(const struct trace *trace, const struct replay_run *run,
                                   uint32_t done)
{
    if (done % PROGRESS_INTERVAL == 0)
        show_progress("run %zu of %zu, %s at %llu pages: %.0f%%", run->number, run->total,
                      run->policy->name, (unsigned long long)run->pages,
                      100.0 * done / trace->request_count);
}

#endif
