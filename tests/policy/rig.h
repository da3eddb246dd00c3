/* A toy cache around the policy, whose keys are small numbers, and what else the tests share. */
#ifndef CREMA_TESTS_POLICY_RIG_H
#define CREMA_TESTS_POLICY_RIG_H

#include <check.h>

#include "cache/policy.h"

struct rig_entry {
    struct policy_node node;
    bool resident;
};

struct rig {
    struct policy *policy;
    struct rig_entry *entries; /* by key */
    uint64_t maximum;
    uint64_t weight; /* of the resident entries */
    uint64_t rejections, evictions;
};

/* While set, the policy's allocations fail. */
extern bool out_of_memory;

uint64_t next_random(uint64_t *state);
/* A well mixed hash of a number. */
uint64_t hash_of(uint64_t number);

struct rig rig_open(struct policy_config config, uint32_t key_count);
/* Checks the policy's structure, and its weights against the rig's own count. */
void rig_check(const struct rig *rig);
/* Checks too. */
void rig_close(struct rig *rig);

void rig_add(struct rig *rig, uint32_t key, uint32_t weight);
void rig_remove(struct rig *rig, uint32_t key);
void rig_resize(struct rig *rig, uint64_t maximum);
void rig_evict(struct rig *rig);
/* Returns true for a hit. A miss adds the key with a weight of 1. */
bool rig_read(struct rig *rig, uint32_t key);
/* Reads a run of keys some times over. Returns the share of hits in the last pass. */
double rig_loop(struct rig *rig, uint32_t first, uint32_t count, int passes);
double rig_resident_share(const struct rig *rig, uint32_t first, uint32_t count);

TCase *admission_tests(void);
TCase *history_tests(void);
TCase *segment_tests(void);
TCase *workload_tests(void);

#endif
