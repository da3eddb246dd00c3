/* A trace in memory. Pages are numbered from 0 in the order of their first request. */
#ifndef CREMASIM_TRACE_H
#define CREMASIM_TRACE_H

#include <stdint.h>

#define MAX_REQUESTS 2000000000U

/* Starts zeroed. */
struct trace {
    uint32_t *requests; /* page numbers */
    uint32_t request_count;
    uint32_t page_count;
    uint64_t page_bytes;

    /* Needed only while the trace is being read. */
    uint64_t request_room;
    struct page_name *names; /* by page number */
    uint32_t *slots;         /* a hash table of page numbers plus 1 */
    uint64_t slot_count;
};

/* Returns 0, -ENOMEM, or -EFBIG past MAX_REQUESTS. */
int trace_append(struct trace *trace, uint64_t file, uint64_t first_page, uint64_t page_count);
/* Frees what only trace_append needs. */
void trace_seal(struct trace *trace);
void trace_destroy(struct trace *trace);

#endif
