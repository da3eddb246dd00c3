#include "open/bypass.h"

#include <errno.h>

#define POLL_NS (100 * MILLISECOND_NS)

/*
 * Once a stat by name has shown a shorter replacement, the backing's kernel ends the old file's
 * reads at that size. It asks through the descriptor again only when those attributes have timed
 * out.
 */
static int read_past_new_size(struct handle *handle, struct descriptor *descriptor, char *buffer,
                              size_t size, uint64_t offset)
{
    bool is_by_name = descriptor->traits->identity == IDENTITY_BY_NAME;
    uint64_t deadline_ns = clock_now_ns() + BACKING_ATTRIBUTES_NS;
    for (;; clock_sleep(POLL_NS)) {
        int length = descriptor_read(descriptor, buffer, size, offset);
        if (!is_by_name || length < 0 || (size_t)length == size ||
            offset + length >= handle->known_size)
            return length;
        if (clock_now_ns() >= deadline_ns) { /* it was truncated, not replaced */
            handle->known_size = 0;
            return length;
        }
    }
}

static int read_snapshot(struct snapshot *snapshot, char *buffer, size_t size, uint64_t offset)
{
    return snapshot ? (int)snapshot_read(snapshot, buffer, size, offset) : -ESTALE;
}

int bypass_read(struct handle *handle, char *buffer, size_t size, uint64_t offset,
                struct counters *counters)
{
    struct snapshot *snapshot = handle_snapshot(handle); /* first, since a descriptor ends it */
    struct opened opened = handle_opened(handle);
    bool is_in_backing = opened.descriptor;
    int length = is_in_backing ? read_past_new_size(handle, opened.descriptor, buffer, size, offset)
                               : read_snapshot(snapshot, buffer, size, offset);
    uint64_t bytes = length < 0 ? 0 : length;
    uint64_t page_bytes = store_config(handle->files->store)->page_bytes;

    snapshot_put(snapshot);
    descriptor_put(opened.descriptor);
    if (opened.may_hide_size && length == 0 && offset == 0)
        handle->contents->empty_generation = handle->reader.generation = opened.generation;
    count(counters, COUNT_READ_BYTES, bytes);
    count(counters, is_in_backing ? COUNT_MISSES : COUNT_HITS,
          (bytes + page_bytes - 1) / page_bytes);
    count(counters, COUNT_BACKING_READS, is_in_backing);
    count(counters, COUNT_BACKING_READ_BYTES, is_in_backing ? bytes : 0);
    count(counters, COUNT_BACKING_READ_ERRORS, length < 0);
    return length;
}
