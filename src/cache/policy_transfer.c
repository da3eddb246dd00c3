/* The policy's knowledge, as it passes to another cache. */
#include <errno.h>

#include "policy_state.h"

enum {
    /* Raise it when struct policy_summary, or the layout or hashing of the history, changes. */
    POLICY_VERSION = 1,

    /* A node's usage. Every later version must understand it. */
    FREQUENCY_SHIFT = 8,
    LAST_USE_SHIFT = 16,
    GAP_SHIFT = 32,
    REGION_MASK = (1 << FREQUENCY_SHIFT) - 1
};

struct policy_summary {
    double window_share;
    uint64_t longest_run_weight, history_entries, is_lean;
    struct use_clock clock;
    struct admission admission;
};

struct policy_node *policy_next(const struct policy *policy, const struct policy_node *node)
{
    if (node && node->next != &policy->segments[node->region].head) {
        __builtin_prefetch(node->next);
        return node->next;
    }
    for (unsigned region = node ? node->region + 1 : 0; region < REGION_COUNT; region++)
        if (segment_oldest(&policy->segments[region]))
            return segment_oldest(&policy->segments[region]);
    return NULL;
}

uint64_t policy_usage(const struct policy_node *node)
{
    return (uint64_t)node->region | (uint64_t)node->frequency << FREQUENCY_SHIFT |
           (uint64_t)node->last_use << LAST_USE_SHIFT | (uint64_t)node->gap << GAP_SHIFT;
}

unsigned policy_take_usage(struct policy_node *node, uint64_t usage)
{
    node->frequency = usage >> FREQUENCY_SHIFT & MAX_FREQUENCY;
    node->last_use = usage >> LAST_USE_SHIFT & STAMP_MASK;
    node->gap = usage >> GAP_SHIFT & GAP_UNKNOWN;
    return usage & REGION_MASK;
}

int policy_copy(struct policy *policy, int (*copy)(void *context, void *bytes, size_t size),
                void *context)
{
    struct history *history = &policy->history;
    uint64_t version = POLICY_VERSION;
    struct policy_summary summary = {policy->window_share, policy->longest_run_weight,
                                     history->entries,     history->is_lean,
                                     policy->clock,        policy->admission};

    int error = copy(context, &version, sizeof version);
    if (!error)
        error = version == POLICY_VERSION ? copy(context, &summary, sizeof summary) : -ENOTSUP;
    if (error)
        return error;
    policy->window_share = summary.window_share;
    policy->longest_run_weight = summary.longest_run_weight;
    policy->clock = summary.clock;
    policy->admission = summary.admission;
    if (summary.history_entries == 0)
        return 0;
    if (history->entries != summary.history_entries || history->is_lean != summary.is_lean) {
        history_destroy(history);
        history_reset(history, summary.history_entries, summary.is_lean);
    }
    /* The tables lie in a row, after padding that differs from one allocation to the next. */
    return history->memory
               ? copy(context, history->sketch.blocks, history->bytes - sizeof(struct sketch_block))
               : -ENOMEM;
}
