#include "base/counters.h"

enum {
    STEPS = 1 << HISTOGRAM_STEP_BITS
};

static unsigned bucket_of(uint64_t value)
{
    if (value < STEPS)
        return value;
    unsigned shift = 63 - __builtin_clzll(value) - HISTOGRAM_STEP_BITS;
    return shift * STEPS + (value >> shift);
}

static uint64_t largest_in(unsigned bucket)
{
    if (bucket < STEPS)
        return bucket;
    unsigned shift = bucket / STEPS - 1;
    return ((uint64_t)(STEPS + bucket % STEPS + 1) << shift) - 1;
}

void histogram_add(struct histogram *histogram, uint64_t value)
{
    atomic_fetch_add_explicit(&histogram->buckets[bucket_of(value)], 1, memory_order_relaxed);
    atomic_fetch_add_explicit(&histogram->sum, value, memory_order_relaxed);
    atomic_fetch_add_explicit(&histogram->count, 1, memory_order_relaxed);
}

void histogram_subtract(struct histogram *result, const struct histogram *later,
                        const struct histogram *earlier)
{
    uint64_t samples = 0;
    for (unsigned bucket = 0; bucket < HISTOGRAM_BUCKETS; bucket++) {
        uint64_t growth = later->buckets[bucket] - earlier->buckets[bucket];
        atomic_store_explicit(&result->buckets[bucket], growth, memory_order_relaxed);
        samples += growth;
    }
    result->count = samples;
    result->sum = later->sum - earlier->sum;
}

uint64_t histogram_count_below(const struct histogram *histogram, uint64_t bound)
{
    uint64_t samples = 0;
    for (unsigned bucket = 0; bucket < bucket_of(bound); bucket++)
        samples += histogram->buckets[bucket];
    return samples;
}

uint64_t histogram_mean(const struct histogram *histogram)
{
    uint64_t samples = histogram->count;
    return samples ? histogram->sum / samples : 0;
}

uint64_t histogram_percentile(const struct histogram *histogram, unsigned percent)
{
    uint64_t wanted = (histogram->count * percent + 99) / 100;
    uint64_t seen = 0;
    unsigned last = 0;
    for (unsigned bucket = 0; bucket < HISTOGRAM_BUCKETS && seen < wanted; bucket++) {
        uint64_t samples = histogram->buckets[bucket];
        seen += samples;
        if (samples)
            last = bucket;
    }
    return largest_in(last);
}
