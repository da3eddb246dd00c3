/*
 * W-TinyLFU. New entries enter an LRU window. What leaves the window is the candidate, and it
 * enters the main space only by beating the victim, as a rule probation's oldest entry. A hit in
 * probation promotes to protected, whose overflow falls back to probation.
 *
 * The parts of one object enter as a run, which is admitted, rejected and evicted together.
 *
 * This file moves nodes between the segments. admission.c judges candidates, climber.c sizes the
 * window, and history.c remembers keys that have left. Every call takes amortized constant time.
 */
#include "policy.h"

#include <stdlib.h>

#include "climber.h"
#include "policy_state.h"

#define PROTECTED_SHARE 0.8
#define PROMOTED_FREQUENCY 2U
#define LONGEST_RUN 256 /* a node and its followers; further ones are judged apart */
#define RUNS_PER_CACHE 32
/* No memory holds this many entries. The bound keeps sums from overflowing. */
#define LARGEST_CAPACITY ((uint64_t)1 << 48)

static uint64_t main_weight(const struct policy *policy)
{
    return policy->segments[PROBATION].weight + policy->segments[PROTECTED].weight;
}

static uint64_t total_weight(const struct policy *policy)
{
    return policy->segments[WINDOW].weight + main_weight(policy);
}

static uint64_t total_count(const struct policy *policy)
{
    const struct segment *segments = policy->segments;

    return segments[WINDOW].count + segments[PROBATION].count + segments[PROTECTED].count;
}

static void enter(struct policy *policy, struct policy_node *node, enum region region)
{
    node->region = region;
    segment_append(&policy->segments[region], node);
}

static void move(struct policy *policy, struct policy_node *node, enum region region)
{
    segment_unlink(&policy->segments[node->region], node);
    enter(policy, node, region);
}

/* A segment's oldest node, and those that follow it. */
struct run {
    uint64_t count, weight;
};

static struct run oldest_run(const struct segment *segment)
{
    const struct policy_node *node = segment->head.next;
    struct run run = {0};

    do {
        run = (struct run){run.count + 1, run.weight + node->weight};
        node = node->next;
    } while (node != &segment->head && node->gap == GAP_FOLLOWS && run.count < LONGEST_RUN);
    return run;
}

/* To probation. */
static void move_run(struct policy *policy, struct segment *from, struct run run)
{
    while (run.count-- > 0)
        move(policy, segment_oldest(from), PROBATION);
}

static void demote_overflow(struct policy *policy)
{
    struct segment *protected = &policy->segments[PROTECTED];

    while (protected->weight > policy->protected_maximum)
        move_run(policy, protected, oldest_run(protected));
}

static uint64_t share_of(uint64_t whole, double share)
{
    return share < 1 ? (uint64_t)(share * (double)whole) : whole;
}

static void divide_space(struct policy *policy, double window_share)
{
    uint64_t window = share_of(policy->maximum, window_share);

    /* A new entry should at least be there for the very next request. */
    if (window < policy->mean_weight)
        window = policy->mean_weight < policy->maximum ? policy->mean_weight : policy->maximum;
    /* A run is judged as a whole, so it must have arrived by then. */
    if (window < policy->longest_run_weight &&
        policy->longest_run_weight <= policy->maximum / RUNS_PER_CACHE)
        window = policy->longest_run_weight;
    policy->window_share = window_share;
    policy->window_maximum = window;
    policy->protected_maximum = share_of(policy->maximum - policy->window_maximum, PROTECTED_SHARE);
    demote_overflow(policy);
}

static void estimate_capacity(struct policy *policy)
{
    double entries = (double)policy->maximum;

    if (policy->weighted && total_count(policy) > 0) {
        policy->mean_weight = total_weight(policy) / total_count(policy);
        entries = entries * (double)total_count(policy) / (double)total_weight(policy);
    }
    if (entries > (double)LARGEST_CAPACITY)
        policy->capacity = LARGEST_CAPACITY;
    else
        policy->capacity = entries < 1 ? 1 : (uint64_t)entries;
}

struct policy *policy_create(const struct policy_config *config)
{
    struct policy *policy = calloc(1, sizeof(*policy));

    if (!policy)
        return NULL;
    for (int region = 0; region < REGION_COUNT; region++)
        segment_init(&policy->segments[region]);
    policy->admission.random = config->seed;
    policy->weighted = config->weighted;
    policy->lean_history = config->lean_history;
    policy->mean_weight = 1;
    policy->adaptive = config->fixed_window <= 0;
    policy->window_share = policy->adaptive ? CLIMBER_FIRST_SHARE : config->fixed_window;
    policy_resize(policy, config->maximum);
    return policy;
}

void policy_destroy(struct policy *policy)
{
    if (policy)
        history_destroy(&policy->history);
    free(policy);
}

void policy_resize(struct policy *policy, uint64_t maximum)
{
    policy->maximum = maximum;
    estimate_capacity(policy);
    divide_space(policy, policy->window_share);
    if (history_is_too_large(&policy->history, policy->capacity))
        history_reset(&policy->history, policy->capacity, policy->lean_history);
}

/* Uses of an entry that is as frequent as can be teach nothing, so they do not age the others. */
static void count_use(struct policy *policy, struct policy_node *node)
{
    admission_observe(&policy->admission, node->hash);
    if (node->frequency == MAX_FREQUENCY)
        return;
    node->frequency++;
    if (use_clock_advance(&policy->clock, policy->capacity)) {
        history_age(&policy->history);
        policy->may_shrink_history = true;
    }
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
    struct recollection known = history_recall(&policy->history, &policy->clock, node->hash);

    node->frequency = known.frequency;
    node->gap = known.gap;
    policy->previous_run_weight = policy->run_weight;
    policy->run_weight = node->weight;
    node->last_use = policy->clock.stamp;
    enter(policy, node, region_for(policy, node->weight, WINDOW));
    if (policy->weighted)
        estimate_capacity(policy);
    count_use(policy, node);
    if (policy->adaptive)
        divide_space(policy, climb_after_miss(policy->window_share, policy->capacity, &known));
}

void policy_follow(struct policy *policy, struct policy_node *node)
{
    /* The history loses single keys, and the parts of one object should weigh the same. */
    if (node->prev != &policy->segments[node->region].head)
        node->frequency = node->prev->frequency;
    node->gap = GAP_FOLLOWS;
    policy->run_weight = policy->previous_run_weight + node->weight;
    if (policy->run_weight > policy->longest_run_weight)
        policy->longest_run_weight = policy->run_weight;
}

void policy_touch(struct policy *policy, struct policy_node *node)
{
    node->frequency = frequency_now(&policy->clock, node);
    node->last_use = policy->clock.stamp;
    /* Hits in the window are one burst with the miss, and say little about later use. */
    if (node->region != WINDOW)
        count_use(policy, node);
    if (node->region != PROBATION) {
        move(policy, node, node->region);
        return;
    }

    double share = policy->window_share;
    /* Until the first eviction, which makes the history, the window has no evidence to offer. */
    if (policy->adaptive && policy->history.memory)
        share =
            climb_after_probation_hit(share, policy->capacity, policy->segments[PROBATION].count);
    move(policy, node, PROTECTED);
    divide_space(policy, share);
}

void policy_promote(struct policy *policy, struct policy_node *node)
{
    if (node->region == WEIGHTLESS || node->region == OVERSIZED)
        return;
    unsigned frequency = frequency_now(&policy->clock, node);
    node->frequency = frequency > PROMOTED_FREQUENCY ? frequency : PROMOTED_FREQUENCY;
    node->last_use = policy->clock.stamp;
    move(policy, node, PROTECTED);
    demote_overflow(policy);
}

void policy_replace(struct policy *policy, struct policy_node *old, struct policy_node *fresh)
{
    segment_unlink(&policy->segments[old->region], old);
    fresh->frequency = old->frequency;
    fresh->last_use = old->last_use;
    fresh->gap = old->gap;
    enter(policy, fresh, region_for(policy, fresh->weight, old->region));
    if (policy->weighted)
        estimate_capacity(policy);
    policy_touch(policy, fresh);
    demote_overflow(policy);
}

void policy_exchange(struct policy_node *old, struct policy_node *fresh)
{
    /* Field by field, since readers may be looking at the hash. */
    fresh->region = old->region;
    fresh->frequency = old->frequency;
    fresh->last_use = old->last_use;
    fresh->gap = old->gap;
    fresh->prev = old->prev;
    fresh->next = old->next;
    fresh->prev->next = fresh->next->prev = fresh;
}

void policy_restore(struct policy *policy, struct policy_node *node, uint64_t usage)
{
    unsigned region = policy_take_usage(node, usage);

    enter(policy, node, region_for(policy, node->weight, region < REGION_COUNT ? region : WINDOW));
    if (policy->weighted)
        estimate_capacity(policy);
    divide_space(policy, policy->window_share);
}

void policy_remove(struct policy *policy, struct policy_node *node)
{
    segment_unlink(&policy->segments[node->region], node);
    history_keep_frequency(&policy->history, &policy->clock, node);
}

/* Protection lapses with disuse, or a dead hot set would leave its successor only probation. */
static struct policy_node *choose_victim(const struct policy *policy)
{
    struct policy_node *probation = segment_oldest(&policy->segments[PROBATION]);
    struct policy_node *protected = segment_oldest(&policy->segments[PROTECTED]);

    if (!probation || !protected)
        return probation ? probation : protected;
    if (idle_ticks(&policy->clock, protected) > 2 * idle_ticks(&policy->clock, probation))
        return protected;
    return probation;
}

static bool admit(struct policy *policy, const struct policy_node *candidate,
                  const struct policy_node *victim)
{
    if (!victim || candidate->weight > policy->maximum)
        return false;
    /* No memory for history: no candidate could ever prove itself, so fall back to recency. */
    if (!policy->history.memory)
        return true;
    return admission_admit(&policy->admission, &policy->clock, policy->capacity, candidate, victim);
}

bool policy_would_admit(const struct policy *policy, uint64_t hash)
{
    const struct policy_node *victim = choose_victim(policy);
    struct recollection known = history_peek(&policy->history, &policy->clock, hash);
    struct policy_node candidate = {.last_use = policy->clock.stamp, .gap = known.gap};

    candidate.frequency = known.frequency + (known.frequency < MAX_FREQUENCY);
    return total_weight(policy) + policy->mean_weight <= policy->maximum ||
           (victim && admission_forecast(&policy->admission, &policy->clock, &candidate, victim));
}

/* Called only on a full cache, so that memory is taken for entries that exist. */
static void fit_history(struct policy *policy)
{
    struct history *history = &policy->history;

    if (history_is_too_small(history, policy->capacity) ||
        (policy->may_shrink_history && history_is_too_large(history, policy->capacity)))
        history_reset(history, policy->capacity, policy->lean_history);
    policy->may_shrink_history = false;
}

static struct policy_node *choose_loser(struct policy *policy)
{
    struct segment *window = &policy->segments[WINDOW];
    uint64_t main_maximum = policy->maximum - policy->window_maximum;
    struct policy_node *follower = policy->losing ? segment_oldest(policy->losing) : NULL;
    struct run run;

    if (follower && follower->gap == GAP_FOLLOWS)
        return follower;
    while (window->weight > policy->window_maximum &&
           main_weight(policy) + (run = oldest_run(window)).weight <= main_maximum)
        move_run(policy, window, run);
    if (total_weight(policy) <= policy->maximum)
        return NULL;

    fit_history(policy);
    struct policy_node *victim = choose_victim(policy);
    if (main_weight(policy) > main_maximum)
        return victim;

    struct policy_node *candidate = segment_oldest(window);
    bool is_admitted = admit(policy, candidate, victim);
    run = oldest_run(window);
    admission_note_followers(&policy->admission, run.count - 1);
    if (!is_admitted)
        return candidate;
    move_run(policy, window, run);
    return victim;
}

struct policy_node *policy_evict(struct policy *policy, bool *rejected)
{
    struct policy_node *loser = segment_oldest(&policy->segments[OVERSIZED]);

    if (!loser)
        loser = choose_loser(policy);
    policy->losing = loser ? &policy->segments[loser->region] : NULL;
    if (!loser)
        return NULL;
    *rejected = loser->region == WINDOW || loser->region == OVERSIZED;
    if (loser->region == WINDOW)
        history_note_rejected(&policy->history, loser);
    else if (loser->region != OVERSIZED)
        history_note_evicted(&policy->history, loser);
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
        .history_bytes = policy->history.bytes,
    };
}
