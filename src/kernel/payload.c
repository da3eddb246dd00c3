#include "kernel/payload.h"

#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "base/huge.h"
#include "kernel/kernel.h"

enum {
    SLOT_COUNT = 32
};

/* The data is this far into its slot, which is a page boundary on any system. */
#define LEAD_BYTES (64 * KIB)
#define SLOT_BYTES (LEAD_BYTES + MAX_REQUEST_BYTES + LEAD_BYTES)
#define MAPPING_BYTES (SLOT_COUNT * SLOT_BYTES)
#define WRITE_HEADERS_BYTES (sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in))

_Static_assert(LEAD_BYTES + REQUEST_BUFFER_BYTES <= SLOT_BYTES, "a slot holds any request");
_Static_assert(MAPPING_BYTES % HUGE_PAGE_BYTES == 0, "the mapping is whole huge pages");

void payloads_free(struct payloads *payloads)
{
    if (payloads->mapping)
        munmap(payloads->mapping, MAPPING_BYTES);
}

/* The slots that lie in the huge page at this offset, wholly or in part. */
static uint32_t slots_within(size_t offset)
{
    unsigned first = offset / SLOT_BYTES;
    unsigned last = (offset + HUGE_PAGE_BYTES - 1) / SLOT_BYTES;
    return UINT32_MAX >> (SLOT_COUNT - 1 - last + first) << first;
}

void payloads_tick(struct payloads *payloads)
{
    lock_take(&payloads->lock);
    for (size_t offset = 0; offset < MAPPING_BYTES; offset += HUGE_PAGE_BYTES) {
        uint32_t slots = slots_within(offset);
        if (slots & payloads->formerly_taken && !(slots & payloads->recently_taken))
            madvise(payloads->mapping + offset, HUGE_PAGE_BYTES, MADV_DONTNEED);
    }
    payloads->formerly_taken = payloads->recently_taken;
    payloads->recently_taken = payloads->taken;
    lock_release(&payloads->lock);
}

/* Takes the lowest free slot, and returns the place of its data, or NULL. */
static char *take_slot(struct payloads *payloads)
{
    char *data = NULL;

    lock_take(&payloads->lock);
    if (!payloads->mapping)
        payloads->mapping = huge_map(MAPPING_BYTES);
    if (payloads->mapping && payloads->taken != UINT32_MAX) {
        unsigned slot = __builtin_ctz(~payloads->taken);
        payloads->taken |= 1U << slot;
        payloads->recently_taken |= 1U << slot;
        data = payloads->mapping + slot * SLOT_BYTES + LEAD_BYTES;
    }
    lock_release(&payloads->lock);
    return data;
}

static char *allocate_large(struct payloads *payloads, size_t size)
{
    void *memory = take_slot(payloads);
    return memory || posix_memalign(&memory, LEAD_BYTES, size) == 0 ? memory : NULL;
}

char *payload_copy(struct payloads *payloads, const char *data, size_t size)
{
    char *copy = size < LARGE_WRITE_BYTES ? malloc(size) : allocate_large(payloads, size);
    return copy ? memcpy(copy, data, size) : NULL;
}

char *payload_request_buffer(struct payloads *payloads)
{
    char *data = take_slot(payloads);
    return data ? data - WRITE_HEADERS_BYTES : NULL;
}

void payload_free(struct payloads *payloads, char *memory)
{
    if (!memory)
        return;
    lock_take(&payloads->lock);
    uintptr_t offset = (uintptr_t)memory - (uintptr_t)payloads->mapping;
    bool is_slot = payloads->mapping && offset < MAPPING_BYTES;
    if (is_slot)
        payloads->taken &= ~(1U << offset / SLOT_BYTES);
    lock_release(&payloads->lock);
    if (!is_slot)
        free(memory);
}
