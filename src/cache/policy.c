/*
 * W-TinyLFU. New entries enter an LRU window. What leaves the window is the candidate, and it
 * enters the main space only if it is used more often than the victim, probation's oldest entry.
 * A hit in probation promotes to protected, whose overflow falls back to probation.
 */
#include "policy.h"

#include <stdlib.h>

#include "climber.h"
#include "segment.h"
#include "sketch.h"

#define PROTECTED_SHARE 0.8

enum {
    AGEING_USES_PER_ENTRY = 10,
    ESCAPE_FREQUENCY = 6,
    ESCAPE_ODDS = 128,
    SMALLEST_SKETCH_KEYS = 1024,
};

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
    uint64_t maximum, window_maximum, protected_maximum;
    uint64_t entries;
    uint64_t uses_since_ageing;
    uint64_t random;
    bool adaptive;
    struct sketch sketch;
    struct climber climber;
};

static uint64_t main_weight(const struct policy *policy)
{
    return policy->segments[PROBATION].weight + policy->segments[PROTECTED].weight;
}

static uint64_t total_weight(const struct policy *policy)
{
    return policy->segments[WINDOW].weight + main_weight(policy);
}

static void enter(struct policy *policy, struct policy_node *node, enum region region)
{
    node->state = region;
    segment_append(&policy->segments[region], node);
}

static void move(struct policy *policy, struct policy_node *node, enum region region)
{
    segment_unlink(&policy->segments[node->state], node);
    enter(policy, node, region);
}

static void demote_overflow(struct policy *policy)
{
    struct segment *protected = &policy->segments[PROTECTED];

    while (protected->weight > policy->protected_maximum)
        move(policy, segment_oldest(protected), PROBATION);
}

static void divide_space(struct policy *policy)
{
    uint64_t window = (uint64_t)(policy->climber.share * (double)policy->maximum);

    if (window == 0)
        window = 1;
    if (window > policy->maximum || policy->climber.share >= 1)
        window = policy->maximum;
    policy->window_maximum = window;
    policy->protected_maximum = (uint64_t)(PROTECTED_SHARE * (double)(policy->maximum - window));
    demote_overflow(policy);
}

/* Without memory the old sketch stays, and its estimates get coarser. */
static void grow_sketch(struct policy *policy)
{
    struct sketch larger;
    uint64_t keys = policy->entries < SMALLEST_SKETCH_KEYS ? SMALLEST_SKETCH_KEYS : policy->entries;

    if (sketch_init(&larger, keys) < 0)
        return;
    for (int region = 0; region < REGION_COUNT; region++) {
        const struct policy_node *head = &policy->segments[region].head;
        for (const struct policy_node *node = head->next; node != head; node = node->next)
            sketch_raise(&larger, node->hash, sketch_estimate(&policy->sketch, node->hash));
    }
    sketch_destroy(&policy->sketch);
    policy->sketch = larger;
}

static void count_use(struct policy *policy, const struct policy_node *node)
{
    unsigned frequency = sketch_estimate(&policy->sketch, node->hash);

    if (frequency == SKETCH_MAX_FREQUENCY)
        return;
    sketch_raise(&policy->sketch, node->hash, frequency + 1);
    if (++policy->uses_since_ageing >= AGEING_USES_PER_ENTRY * policy->entries) {
        sketch_halve(&policy->sketch);
        policy->uses_since_ageing /= 2;
    }
}

static void adapt(struct policy *policy, bool hit)
{
    bool filling = total_weight(policy) < policy->maximum / 2;

    if (policy->adaptive && !filling && climber_record(&policy->climber, hit, policy->entries))
        divide_space(policy);
}

struct policy *policy_create(const struct policy_config *config)
{
    struct policy *policy = calloc(1, sizeof(*policy));

    if (!policy)
        return NULL;
    for (int region = 0; region < REGION_COUNT; region++)
        segment_init(&policy->segments[region]);
    policy->random = config->seed;
    policy->adaptive = config->fixed_window <= 0;
    climber_init(&policy->climber);
    if (!policy->adaptive)
        policy->climber.share = config->fixed_window;
    policy_resize(policy, config->maximum);
    return policy;
}

void policy_destroy(struct policy *policy)
{
    if (policy)
        sketch_destroy(&policy->sketch);
    free(policy);
}

void policy_resize(struct policy *policy, uint64_t maximum)
{
    policy->maximum = maximum;
    divide_space(policy);
}

static enum region region_for(const struct policy *policy, uint32_t weight, enum region usual)
{
    if (weight == 0)
        return WEIGHTLESS;
    if (weight > policy->maximum)
        return OVERSIZED;
    return usual == WEIGHTLESS || usual == OVERSIZED ? WINDOW : usual;
}

void policy_add(struct policy *policy, struct policy_node *node)
{
    if (++policy->entries > policy->sketch.word_count)
        grow_sketch(policy);
    enter(policy, node, region_for(policy, node->weight, WINDOW));
    count_use(policy, node);
    adapt(policy, false);
}

void policy_touch(struct policy *policy, struct policy_node *node)
{
    if (node->state != WINDOW)
        count_use(policy, node);
    move(policy, node, node->state == PROBATION ? PROTECTED : node->state);
    demote_overflow(policy);
    adapt(policy, true);
}

void policy_replace(struct policy *policy, struct policy_node *old, struct policy_node *fresh)
{
    segment_unlink(&policy->segments[old->state], old);
    enter(policy, fresh, region_for(policy, fresh->weight, old->state));
    policy_touch(policy, fresh);
}

void policy_remove(struct policy *policy, struct policy_node *node)
{
    segment_unlink(&policy->segments[node->state], node);
    policy->entries--;
}

static bool admit(struct policy *policy, const struct policy_node *candidate,
                  const struct policy_node *victim)
{
    unsigned frequency = sketch_estimate(&policy->sketch, candidate->hash);

    if (frequency > sketch_estimate(&policy->sketch, victim->hash))
        return true;
    if (frequency < ESCAPE_FREQUENCY)
        return false;
    /* Colliding keys may have inflated the victim's count, so a warm candidate sometimes wins. */
    policy->random = policy->random * 6364136223846793005U + 1442695040888963407U;
    return (policy->random >> 33) % ESCAPE_ODDS == 0;
}

static struct policy_node *choose_loser(struct policy *policy, bool *rejected)
{
    struct segment *window = &policy->segments[WINDOW];
    uint64_t main_maximum = policy->maximum - policy->window_maximum;

    *rejected = true;
    if (policy->segments[OVERSIZED].weight > 0)
        return segment_oldest(&policy->segments[OVERSIZED]);
    while (window->weight > policy->window_maximum &&
           main_weight(policy) + segment_oldest(window)->weight <= main_maximum)
        move(policy, segment_oldest(window), PROBATION);
    if (total_weight(policy) <= policy->maximum)
        return NULL;

    struct policy_node *candidate = segment_oldest(window);
    struct policy_node *victim = segment_oldest(&policy->segments[PROBATION]);
    if (!victim)
        victim = segment_oldest(&policy->segments[PROTECTED]);
    if (main_weight(policy) <= main_maximum) {
        if (!victim || candidate->weight > policy->maximum || !admit(policy, candidate, victim))
            return candidate;
        move(policy, candidate, PROBATION);
    }
    *rejected = false;
    return victim;
}

struct policy_node *policy_evict(struct policy *policy, bool *rejected)
{
    struct policy_node *loser = choose_loser(policy, rejected);

    if (loser)
        policy_remove(policy, loser);
    return loser;
}

struct policy_sizes policy_sizes(const struct policy *policy)
{
    return (struct policy_sizes){
        .window = policy->segments[WINDOW].weight,
        .probation = policy->segments[PROBATION].weight,
        .protected = policy->segments[PROTECTED].weight,
        .window_maximum = policy->window_maximum,
    };
}

const char *policy_check(const struct policy *policy)
{
    uint64_t entries = 0;

    for (unsigned region = 0; region < REGION_COUNT; region++) {
        const struct policy_node *head = &policy->segments[region].head;
        uint64_t weight = 0;

        for (const struct policy_node *node = head->next; node != head; node = node->next) {
            if (node->next->prev != node || node->prev->next != node)
                return "a node's neighbours do not point back at it";
            if (node->state != region)
                return "a node is in another segment than it says";
            if ((node->weight == 0) != (region == WEIGHTLESS))
                return "weightless and weighted nodes are mixed";
            if (++entries > policy->entries)
                return "the segments hold more nodes than were added";
            weight += node->weight;
        }
        if (weight != policy->segments[region].weight)
            return "a segment's weight is not the sum of its nodes";
    }
    if (entries != policy->entries)
        return "the segments hold fewer nodes than were added";
    if (policy->segments[PROTECTED].weight > policy->protected_maximum)
        return "the protected segment is over its maximum";
    return NULL;
}
