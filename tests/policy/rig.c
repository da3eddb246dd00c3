#include "rig.h"

#include "../cache/lists.h"

#include <stdlib.h>

bool out_of_memory;

void *__real_calloc(size_t count, size_t size);
void *__wrap_calloc(size_t count, size_t size);

void *__wrap_calloc(size_t count, size_t size)
{
    return out_of_memory ? NULL : __real_calloc(count, size);
}

/* SplitMix64. */
uint64_t next_random(uint64_t *state)
{
    uint64_t bits = *state += 0x9e3779b97f4a7c15;

    bits = (bits ^ bits >> 30) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ bits >> 27) * 0x94d049bb133111eb;
    return bits ^ bits >> 31;
}

uint64_t hash_of(uint64_t number)
{
    return next_random(&number);
}

struct rig rig_open(struct policy_config config, uint32_t key_count)
{
    struct rig rig = {
        .policy = policy_create(&config),
        .entries = calloc(key_count, sizeof(struct rig_entry)),
        .maximum = config.maximum,
    };

    ck_assert(rig.policy && rig.entries);
    for (uint32_t key = 0; key < key_count; key++)
        rig.entries[key].node.hash = hash_of(config.seed << 32 | key);
    return rig;
}

/* Check's assertions write to a file even when they hold, which is too slow for inner loops. */
void rig_check(const struct rig *rig)
{
    const char *fault = policy_check(rig->policy);
    struct policy_sizes sizes = policy_sizes(rig->policy);

    if (fault)
        ck_abort_msg("%s", fault);
    if (sizes.window + sizes.probation + sizes.protected != rig->weight)
        ck_abort_msg("the segments do not hold the weight that is resident");
    if (rig->weight > rig->maximum)
        ck_abort_msg("the cache is over its maximum");
}

void rig_close(struct rig *rig)
{
    rig_check(rig);
    policy_destroy(rig->policy);
    free(rig->entries);
}

static void forget(struct rig *rig, struct rig_entry *entry)
{
    if (!entry->resident)
        ck_abort_msg("an entry left twice");
    entry->resident = false;
    rig->weight -= entry->node.weight;
}

void rig_evict(struct rig *rig)
{
    struct policy_node *node;
    bool rejected;

    while ((node = policy_evict(rig->policy, &rejected))) {
        if (rig->weight <= rig->maximum || node->weight == 0)
            ck_abort_msg("an entry was evicted for nothing");
        forget(rig, (struct rig_entry *)node);
        ++*(rejected ? &rig->rejections : &rig->evictions);
    }
}

void rig_add(struct rig *rig, uint32_t key, uint32_t weight)
{
    struct rig_entry *entry = &rig->entries[key];

    entry->resident = true;
    entry->node.weight = weight;
    rig->weight += weight;
    policy_add(rig->policy, &entry->node);
    rig_evict(rig);
}

void rig_remove(struct rig *rig, uint32_t key)
{
    policy_remove(rig->policy, &rig->entries[key].node);
    forget(rig, &rig->entries[key]);
}

void rig_resize(struct rig *rig, uint64_t maximum)
{
    rig->maximum = maximum;
    policy_resize(rig->policy, maximum);
    rig_evict(rig);
}

bool rig_read(struct rig *rig, uint32_t key)
{
    bool hit = rig->entries[key].resident;

    if (hit)
        policy_touch(rig->policy, &rig->entries[key].node);
    else
        rig_add(rig, key, 1);
    return hit;
}

double rig_loop(struct rig *rig, uint32_t first, uint32_t count, int passes)
{
    uint32_t hits = 0;

    for (int pass = 0; pass < passes; pass++) {
        hits = 0;
        for (uint32_t key = first; key < first + count; key++)
            hits += rig_read(rig, key);
    }
    return (double)hits / count;
}

double rig_resident_share(const struct rig *rig, uint32_t first, uint32_t count)
{
    uint32_t resident = 0;

    for (uint32_t key = first; key < first + count; key++)
        resident += rig->entries[key].resident;
    return (double)resident / count;
}
