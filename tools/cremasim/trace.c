/*
 * Numbering the pages once lets every replay index plain arrays, and makes the results independent
 * of how a trace spells its keys.
 */
#include "trace.h"

#include <errno.h>
#include <stdlib.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "console.h"

enum {
    FIRST_SIZE = 1024
};

struct page_name {
    uint64_t file, page;
};

/* Returns the slot that holds the name, or the empty one where it belongs. */
static uint32_t *find_slot(const struct trace *trace, struct page_name name)
{
    for (uint64_t probe = XXH3_64bits(&name, sizeof(name));; probe++) {
        uint32_t *slot = &trace->slots[probe & (trace->slot_count - 1)];
        if (*slot == 0)
            return slot;
        const struct page_name *held = &trace->names[*slot - 1];
        if (held->file == name.file && held->page == name.page)
            return slot;
    }
}

/* The table stays at most half full. */
static int grow_table(struct trace *trace)
{
    uint64_t slot_count = trace->slot_count ? 2 * trace->slot_count : FIRST_SIZE;
    struct page_name *names = reallocarray(trace->names, slot_count / 2, sizeof(*names));

    if (!names)
        return -ENOMEM;
    trace->names = names;

    uint32_t *slots = calloc(slot_count, sizeof(*slots));
    if (!slots)
        return -ENOMEM;
    free(trace->slots);
    trace->slots = slots;
    trace->slot_count = slot_count;
    for (uint32_t page = 0; page < trace->page_count; page++)
        *find_slot(trace, names[page]) = page + 1;
    return 0;
}

static int grow_requests(struct trace *trace)
{
    uint64_t room = trace->request_room ? 2 * trace->request_room : FIRST_SIZE;
    uint32_t *requests = reallocarray(trace->requests, room, sizeof(*requests));

    if (!requests)
        return -ENOMEM;
    trace->requests = requests;
    trace->request_room = room;
    return 0;
}

int trace_append(struct trace *trace, uint64_t file, uint64_t first_page, uint64_t page_count)
{
    if (page_count > MAX_REQUESTS - trace->request_count)
        return -EFBIG;
    for (uint64_t i = 0; i < page_count; i++) {
        if (trace->request_count == trace->request_room && grow_requests(trace) < 0)
            return -ENOMEM;
        if (trace->page_count == trace->slot_count / 2 && grow_table(trace) < 0)
            return -ENOMEM;

        struct page_name name = {file, first_page + i};
        uint32_t *slot = find_slot(trace, name);
        if (*slot == 0) {
            trace->names[trace->page_count] = name;
            *slot = ++trace->page_count;
        }
        if (trace->request_count % PROGRESS_INTERVAL == 0)
            show_progress("reading: %u requests", trace->request_count);
        trace->requests[trace->request_count++] = *slot - 1;
    }
    return 0;
}

void trace_seal(struct trace *trace)
{
    free(trace->names);
    free(trace->slots);
    trace->names = NULL;
    trace->slots = NULL;
}

void trace_destroy(struct trace *trace)
{
    trace_seal(trace);
    free(trace->requests);
}
