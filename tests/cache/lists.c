#include "lists.h"

#include "cache/policy_state.h"

static const char *check_segment(const struct segment *segment, enum region region)
{
    uint64_t count = 0;
    uint64_t weight = 0;

    for (const struct policy_node *node = segment->head.next; node != &segment->head;
         node = node->next) {
        if (node->next->prev != node || node->prev->next != node)
            return "a node's neighbours do not point back at it";
        if (node->region != region)
            return "a node is in another segment than it says";
        if ((node->weight == 0) != (region == WEIGHTLESS))
            return "weightless and weighted nodes are mixed";
        if (++count > segment->count)
            break;
        weight += node->weight;
    }
    if (count != segment->count)
        return "a segment's count is not the number of its nodes";
    return weight == segment->weight ? NULL : "a segment's weight is not the sum of its nodes";
}

const char *policy_check(const struct policy *policy)
{
    for (int region = 0; region < REGION_COUNT; region++) {
        const char *fault = check_segment(&policy->segments[region], region);
        if (fault)
            return fault;
    }
    if (policy->segments[PROTECTED].weight > policy->protected_maximum)
        return "the protected segment is over its maximum";
    if (policy->window_maximum + policy->protected_maximum > policy->maximum)
        return "the segments' maximums exceed the cache's";
    return NULL;
}

static bool count_list(const struct timer_link *list, size_t *count)
{
    for (const struct timer_link *link = list; link->next->prev == link; link = link->next) {
        if (link->next == list)
            return true;
        ++*count;
    }
    return false;
}

size_t wheel_count(const struct timer_wheel *wheel)
{
    size_t count = 0;
    bool whole = count_list(&wheel->pending, &count);

    for (unsigned level = 0; level < WHEEL_LEVELS; level++) {
        for (unsigned i = 0; i < WHEEL_BUCKETS; i++)
            whole = whole && count_list(&wheel->buckets[level][i], &count);
    }
    return whole ? count : SIZE_MAX;
}
