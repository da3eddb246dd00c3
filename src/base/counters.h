/* The daemon's own running totals. control/stats.c gives each its key in the stats files. */
#ifndef CREMAFS_BASE_COUNTERS_H
#define CREMAFS_BASE_COUNTERS_H

#include <stdatomic.h>
#include <stdint.h>

/* A restart passes them on by number, so add new ones at the end. */
enum counter_id {
    COUNT_HITS,
    COUNT_MISSES,
    COUNT_READ_BYTES,
    COUNT_BACKING_READS,
    COUNT_BACKING_READ_BYTES,
    COUNT_BACKING_READ_ERRORS,
    COUNT_BACKING_WRITES,
    COUNT_BACKING_WRITE_BYTES,
    COUNT_BACKING_WRITE_ERRORS,
    COUNT_READAHEAD_USED,
    COUNT_READAHEAD_WASTED,
    COUNT_PREFETCHED_FILES,
    COUNT_PREFETCH_WASTED_FILES,
    COUNT_PREFETCH_USED,
    COUNT_PREFETCH_WASTED,
    COUNT_STATAHEAD_NAMES,
    COUNT_STATAHEAD_USED,
    COUNT_STATAHEAD_LISTINGS,
    COUNT_KERNEL_OPENS,
    COUNT_KERNEL_HITS, /* an estimate */
    /* Into a pin, or with their file; the cache takes them for invalid. Number 20 is not in use. */
    COUNT_PAGES_RELOADED = 21,
    COUNT_META_HITS,
    COUNT_META_MISSES,
    COUNT_META_EVICTIONS,
    COUNT_OUTSIDE_CHANGES,
    COUNT_STALE_ANSWERS,
    COUNT_SUSPECTED_CHANGES,
    COUNT_HIDDEN_CHANGES,
    COUNT_REREAD_BYTES,
    COUNTER_KINDS,
};

/* Eight buckets to each doubling, so a percentile is at most 12.5% too high. */
enum {
    HISTOGRAM_STEP_BITS = 3,
    HISTOGRAM_BUCKETS = 64 << HISTOGRAM_STEP_BITS
};

struct histogram {
    _Atomic uint64_t buckets[HISTOGRAM_BUCKETS];
    _Atomic uint64_t count, sum;
};

/* All accesses are relaxed: the figures order nothing. */
struct counters {
    _Atomic uint64_t totals[COUNTER_KINDS];
    struct histogram load_ns, write_ns;
};

static inline void count(struct counters *counters, enum counter_id counter, uint64_t amount)
{
    atomic_fetch_add_explicit(&counters->totals[counter], amount, memory_order_relaxed);
}

void histogram_add(struct histogram *histogram, uint64_t value);
/* `later` may be in use. The result's count agrees with its buckets even so. */
void histogram_subtract(struct histogram *result, const struct histogram *later,
                        const struct histogram *earlier);
/* Exact if `bound` is a power of two. */
uint64_t histogram_count_below(const struct histogram *histogram, uint64_t bound);
/* Both give 0 for an empty histogram. */
uint64_t histogram_mean(const struct histogram *histogram);
uint64_t histogram_percentile(const struct histogram *histogram, unsigned percent);

#endif
