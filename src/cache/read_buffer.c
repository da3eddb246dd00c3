/* The read buffer's pacing, a leaky bucket, and its consuming side. */
#include "read_buffer.h"

enum {
    BURST_NS = HIT_BURST * HIT_INTERVAL_NS,
    /* An overload ends after this much calm: more than a thread waits for a processor. */
    DEBT_MAX_NS = 50 * 1000 * 1000,
};

void read_buffer_pace(struct read_buffer *buffer, struct traffic *traffic, uint64_t now_ns)
{
    uint64_t own_hits = buffer->batch + buffer->last_skip;
    uint64_t earlier_hits =
        atomic_fetch_add_explicit(&traffic->hits, own_hits, memory_order_relaxed);
    uint64_t additions = atomic_load_explicit(&traffic->additions, memory_order_relaxed);

    uint64_t hits = own_hits + (earlier_hits - buffer->paced_at_hits) * RIVAL_HIT_COST;
    uint64_t excused = (additions - buffer->paced_at_additions) * HITS_PER_ADDITION;
    uint64_t owed_ns = buffer->debt_ns + hits * HIT_INTERVAL_NS;
    uint64_t paid_ns = now_ns - buffer->paced_at_ns + excused * HIT_INTERVAL_NS;
    uint64_t debt_ns = owed_ns > paid_ns ? owed_ns - paid_ns : 0;

    buffer->debt_ns = debt_ns < DEBT_MAX_NS ? debt_ns : DEBT_MAX_NS;
    buffer->skip = buffer->last_skip = debt_ns > BURST_NS ? OVERLOAD_SKIP : 0;
    buffer->batch = 0;
    buffer->paced_at_ns = now_ns;
    buffer->paced_at_hits = earlier_hits + own_hits;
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
