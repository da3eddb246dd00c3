/* What policy.c and policy_transfer.c share. */
#ifndef CREMA_CACHE_POLICY_STATE_H
#define CREMA_CACHE_POLICY_STATE_H

#include "admission.h"
#include "history.h"
#include "segment.h"
#include "usage.h"

enum region {
    WINDOW,
    PROBATION,
    PROTECTED,
    WEIGHTLESS, /* evicting these would free nothing */
    OVERSIZED,  /* heavier than the whole cache: evicted first, at no cost to the others */
    REGION_COUNT,
};

struct policy {
    struct segment segments[REGION_COUNT];
    uint64_t maximum, window_maximum, protected_maximum; /* weights */
    uint64_t capacity; /* entries when full, at least 1; with weights, an estimate */
    uint64_t mean_weight;
    uint64_t run_weight, previous_run_weight,
        longest_run_weight; /* of a node and those that follow it */
    double window_share;
    bool weighted, adaptive, lean_history;
    struct segment *losing;  /* if set, the followers at its old end go after the last loser */
    bool may_shrink_history; /* set seldom, so that swinging weights cannot keep wiping it */
    struct use_clock clock;
    struct history history;
    struct admission admission;
};

/* The reverse of policy_usage. Returns the region, which it leaves to the caller to set. */
unsigned policy_take_usage(struct policy_node *node, uint64_t usage);

#endif
