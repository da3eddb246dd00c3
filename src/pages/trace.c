#include "pages/trace.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#include "base/log.h"

static bool is_on(const struct store *store)
{
    return store->config.trace && !store->trace_failed;
}

/* A trace with a gap would mislead, so the first failure ends it. */
static void check(struct store *store, int result)
{
    if (result < 0 && !atomic_exchange(&store->trace_failed, true))
        log_line("cannot write the trace: %s; it ends here", strerror(errno));
}

void trace_begin(struct store *store)
{
    if (is_on(store) && !store->config.continues_trace)
        check(store, fprintf(store->config.trace, "# cremafs trace 1 page_size=%" PRIu64 "\n",
                             store->config.page_bytes));
}

void trace_read(struct store *store, uint64_t file_id, uint64_t first_page, unsigned page_count)
{
    if (is_on(store) && page_count > 0)
        check(store, fprintf(store->config.trace, "%" PRIu64 " %" PRIu64 " %u\n", file_id,
                             first_page, page_count));
}

void trace_flush(struct store *store)
{
    if (is_on(store))
        check(store, fflush(store->config.trace));
}
