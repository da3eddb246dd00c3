/* The eviction policy. It is single-threaded: the cache calls it under the maintenance lock. */
#ifndef CREMA_CACHE_POLICY_H
#define CREMA_CACHE_POLICY_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Embedded in each entry. The owner sets hash and weight before policy_add. */
struct policy_node {
    struct policy_node *prev, *next;
    uint64_t hash; /* well mixed, and never written by the policy */
    uint32_t weight;
    /* The rest is the policy's own. See usage.h. */
    uint32_t region : 3;
    uint32_t frequency : 4;
    uint32_t last_use : 15;
    uint32_t gap : 10;
};

struct policy_config {
    uint64_t maximum;
    uint64_t seed;
    bool weighted;       /* false: every weight is 1, so maximum counts entries */
    bool lean_history;   /* 14 bytes an entry in place of 21 */
    double fixed_window; /* above 0: the window keeps this share of the maximum */
};

struct policy_sizes {
    uint64_t window, probation, protected, window_maximum;
    uint64_t history_bytes; /* spent on keys that have left */
};

struct policy;

/* Returns NULL without memory. No other call can fail. */
struct policy *policy_create(const struct policy_config *config);
void policy_destroy(struct policy *policy);
/* Keeps what the policy has learned. */
void policy_resize(struct policy *policy, uint64_t maximum);

/* A miss that brought a new entry. */
void policy_add(struct policy *policy, struct policy_node *node);
/* Has a node that was just added share the fate of the one before it. */
void policy_follow(struct policy *policy, struct policy_node *node);
/* A hit. */
void policy_touch(struct policy *policy, struct policy_node *node);
/* Whether a key that came in now is likely to get past the window. It changes nothing. */
bool policy_would_admit(const struct policy *policy, uint64_t hash);
/* Treats the node as one that was admitted and then used again. */
void policy_promote(struct policy *policy, struct policy_node *node);
/* Gives `fresh` the place of `old`, which leaves the policy. Counts as a use. */
void policy_replace(struct policy *policy, struct policy_node *old, struct policy_node *fresh);
/* The same for a node of equal weight, and not as a use. */
void policy_exchange(struct policy_node *old, struct policy_node *fresh);
void policy_remove(struct policy *policy, struct policy_node *node);
/*
 * Removes and returns a node while over the maximum, else NULL. Call it until it gives NULL.
 * `rejected` says that the node never entered the main space. Weightless nodes are never evicted.
 */
struct policy_node *policy_evict(struct policy *policy, bool *rejected);

/* For a transfer. Gives the node after this one, or the first, with each segment's oldest first. */
struct policy_node *policy_next(const struct policy *policy, const struct policy_node *node);
uint64_t policy_usage(const struct policy_node *node);
/* Adds a node as the newest of the segment that it was in. */
void policy_restore(struct policy *policy, struct policy_node *node, uint64_t usage);
/* Passes all else that it has learned to `copy`, which may read or replace it. */
int policy_copy(struct policy *policy, int (*copy)(void *context, void *bytes, size_t size),
                void *context);

struct policy_sizes policy_sizes(const struct policy *policy);

#endif
