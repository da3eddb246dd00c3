/* A segment of the policy: a circular list of nodes from oldest to newest, with their weight. */
#ifndef CREMA_CACHE_SEGMENT_H
#define CREMA_CACHE_SEGMENT_H

#include <stddef.h>

#include "policy.h"

struct segment {
    struct policy_node head; /* head.next is the oldest node, head.prev the newest */
    uint64_t count, weight;
};

static inline void segment_init(struct segment *segment)
{
    *segment = (struct segment){.head = {.prev = &segment->head, .next = &segment->head}};
}

/* Returns NULL if the segment is empty. */
static inline struct policy_node *segment_oldest(const struct segment *segment)
{
    return segment->head.next == &segment->head ? NULL : segment->head.next;
}

static inline void segment_append(struct segment *segment, struct policy_node *node)
{
    node->prev = segment->head.prev;
    node->next = &segment->head;
    node->prev->next = node;
    segment->head.prev = node;
    segment->count++;
    segment->weight += node->weight;
}

static inline void segment_unlink(struct segment *segment, struct policy_node *node)
{
    node->prev->next = node->next;
    node->next->prev = node->prev;
    segment->count--;
    segment->weight -= node->weight;
}

#endif
