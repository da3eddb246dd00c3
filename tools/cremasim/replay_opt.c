/*
 * Belady's optimum, with every miss admitted: evict the page whose next request is farthest away.
 *
 * A resident page is known by the position of its next request, and a max-heap holds those. A hit
 * leaves its old position in the heap, where it lies below every position still to come.
 */
#include <errno.h>
#include <stdbool.h>
#include <stdlib.h>

#include "replay.h"

struct heap {
    uint32_t *items;
    size_t count;
};

static void heap_push(struct heap *heap, uint32_t item)
{
    size_t hole = heap->count++;

    for (; hole > 0 && heap->items[(hole - 1) / 2] < item; hole = (hole - 1) / 2)
        heap->items[hole] = heap->items[(hole - 1) / 2];
    heap->items[hole] = item;
}

static uint32_t heap_pop(struct heap *heap)
{
    uint32_t largest = heap->items[0];
    uint32_t item = heap->items[--heap->count];
    size_t hole = 0;

    for (size_t child = 1; child < heap->count; hole = child, child = 2 * hole + 1) {
        if (child + 1 < heap->count && heap->items[child + 1] > heap->items[child])
            child++;
        if (heap->items[child] <= item)
            break;
        heap->items[hole] = heap->items[child];
    }
    heap->items[hole] = item;
    return largest;
}

/* For each request, the position of its page's next one, or the trace's length if there is none. */
static uint32_t *find_next_requests(const struct trace *trace)
{
    uint32_t *next = calloc(trace->request_count, sizeof(*next));
    uint32_t *earliest = calloc(trace->page_count, sizeof(*earliest));

    if (!earliest) {
        free(next);
        return NULL;
    }
    for (uint32_t i = trace->request_count; next && i-- > 0;) {
        uint32_t page = trace->requests[i];
        next[i] = earliest[page] ? earliest[page] : trace->request_count;
        earliest[page] = i;
    }
    free(earliest);
    return next;
}

int replay_opt(const struct trace *trace, struct replay_run *run)
{
    uint32_t *next = find_next_requests(trace);
    bool *will_hit = calloc(trace->request_count + 1, sizeof(*will_hit)); /* by position */
    struct heap heap = {.items = calloc(trace->request_count, sizeof(*heap.items))};
    int error = next && will_hit && heap.items ? 0 : -ENOMEM;
    uint64_t resident = 0;

    for (uint32_t i = 0; i < trace->request_count && !error; i++) {
        replay_progress(trace, run, i);
        if (will_hit[i])
            run->hits++;
        else if (resident < run->pages)
            resident++;
        else
            will_hit[heap_pop(&heap)] = false;
        will_hit[next[i]] = true;
        heap_push(&heap, next[i]);
    }
    free(heap.items);
    free(will_hit);
    free(next);
    return error;
}
