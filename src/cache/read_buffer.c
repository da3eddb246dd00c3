/* The read buffer's pacing, a leaky bucket, and its consuming side. */
#include "read_buffer.h"

enum {
    BURST_NS = HIT_BURST * HIT_INTERVAL_NS
};

void read_buffer_pace(struct read_buffer *buffer, uint64_t now_ns, uint64_t additions)
{
    uint64_t hits = buffer->batch + buffer->last_skip;
    uint64_t excused = (additions - buffer->paced_at_additions) * HITS_PER_ADDITION;
    uint64_t owed_ns = buffer->debt_ns + hits * HIT_INTERVAL_NS;
    uint64_t paid_ns = now_ns - buffer->paced_at_ns + excused * HIT_INTERVAL_NS;
    uint64_t debt_ns = owed_ns > paid_ns ? owed_ns - paid_ns : 0;

    /* The cap lets recording resume soon after an overload, however long that lasted. */
    buffer->debt_ns = debt_ns < 2 * BURST_NS ? debt_ns : 2 * BURST_NS;
    buffer->skip = buffer->last_skip = debt_ns > BURST_NS ? OVERLOAD_SKIP : 0;
    buffer->batch = 0;
    buffer->paced_at_ns = now_ns;
    buffer->paced_at_additions = additions;
}

size_t read_buffer_take(struct read_buffer *buffer, uint64_t hashes[READ_BUFFER_SLOTS])
{
    uint32_t head = atomic_load_explicit(&buffer->head, memory_order_relaxed);
    uint32_t count = atomic_load_explicit(&buffer->tail, memory_order_acquire) - head;

    for (uint32_t i = 0; i < count; i++)
        hashes[i] = buffer->hashes[(head + i) % READ_BUFFER_SLOTS];
    if (count > 0)
        atomic_store_explicit(&buffer->head, head + count, memory_order_release);
    return count;
}
