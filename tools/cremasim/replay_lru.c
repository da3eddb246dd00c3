/* Least recently used. The trace itself is the queue: a page's place is its latest request. */
#include <errno.h>
#include <stdlib.h>

#include "replay.h"

int replay_lru(const struct trace *trace, struct replay_run *run)
{
    /* By page: the position after its latest request, or 0 before the first. */
    uint32_t *used_until = calloc(trace->page_count, sizeof(*used_until));
    uint32_t oldest = 0; /* pages last requested before this position are gone */
    uint64_t resident = 0;

    if (!used_until)
        return -ENOMEM;
    for (uint32_t i = 0; i < trace->request_count; i++) {
        uint32_t page = trace->requests[i];

        replay_progress(trace, run, i);
        if (used_until[page] > oldest)
            run->hits++;
        else
            resident++;
        used_until[page] = i + 1;
        for (; resident > run->pages; oldest++)
            if (used_until[trace->requests[oldest]] == oldest + 1)
                resident--;
    }
    free(used_until);
    return 0;
}
