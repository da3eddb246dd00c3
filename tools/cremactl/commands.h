/* The commands. Each reports its own failures, and returns whether all went well. */
#ifndef CREMACTL_COMMANDS_H
#define CREMACTL_COMMANDS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "base/ioctls.h"

enum {
    EXIT_USAGE = 2
};

/* What the command line asks for. */
struct request {
    bool (*run)(const struct request *request);
    char **operands;
    size_t operand_count;
    bool wants_json, wants_summary, is_quiet;
    const char *list_path;
    bool list_has_nuls;
    unsigned jobs;
    uint64_t interval_ns, frame_count; /* 0 frames: not given */
    uint64_t size_bytes;
    char options[CONTROL_TEXT_BYTES];
};

bool run_stats(const struct request *request);
bool run_top(const struct request *request);
bool run_advise(const struct request *request);
bool run_reset(const struct request *request);
bool run_resize(const struct request *request);
bool run_restart(const struct request *request);

bool run_status(const struct request *request);
bool run_warm(const struct request *request);
bool run_pin(const struct request *request);
bool run_unpin(const struct request *request);
bool run_evict(const struct request *request);

#endif
