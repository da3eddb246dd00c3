/* The eviction policy. It is single-threaded: the cache calls it under the maintenance lock. */
#ifndef CREMA_CACHE_POLICY_H
#define CREMA_CACHE_POLICY_H

#include <stdbool.h>
#include <stdint.h>

/* Embedded in each entry. The owner sets hash and weight before policy_add. */
struct policy_node {
    struct policy_node *prev, *next;
    uint64_t hash; /* well mixed, and never written by the policy */
    uint32_t weight;
    uint32_t state; /* the policy's own */
};

struct policy_config {
    uint64_t maximum;
    uint64_t seed;
    bool weighted;       /* false: every weight is 1, so maximum counts entries */
    double fixed_window; /* above 0: the window keeps this share and nothing adapts */
};

struct policy_sizes {
    uint64_t window, probation, protected, window_maximum;
};

struct policy;

/* Returns NULL without memory. No other call can fail. */
struct policy *policy_create(const struct policy_config *config);
void policy_destroy(struct policy *policy);
/* Keeps what the policy has learned. */
void policy_resize(struct policy *policy, uint64_t maximum);

/* A miss that brought a new entry. */
void policy_add(struct policy *policy, struct policy_node *node);
/* A hit. */
void policy_touch(struct policy *policy, struct policy_node *node);
/* Gives `fresh` the place of `old`, which leaves the policy. Counts as a use. */
void policy_replace(struct policy *policy, struct policy_node *old, struct policy_node *fresh);
void policy_remove(struct policy *policy, struct policy_node *node);
/* Removes and returns a node while over the maximum, else NULL. Call it until it gives NULL. */
struct policy_node *policy_evict(struct policy *policy, bool *rejected);

struct policy_sizes policy_sizes(const struct policy *policy);
/* Returns the first broken invariant in words, or NULL. */
const char *policy_check(const struct policy *policy);

#endif
