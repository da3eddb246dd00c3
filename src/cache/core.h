/*
 * The cache's inner state.
 *
 * The table is the truth: a change shows there at once. The policy and the timer wheel follow a
 * little later, when a maintenance pass applies the read and write buffers.
 *
 * Lock order: claims (by shard, then by hash), the maintenance lock, one shard's lock. Of the
 * user's callbacks only clock_ns and lifetime_ns run under a lock.
 */
#ifndef CREMA_CACHE_CORE_H
#define CREMA_CACHE_CORE_H

#include "hash.h"
#include "readers.h"
#include "timer_wheel.h"
#include "write_buffer.h"

#include <crema/cache.h>
#include <pthread.h>
#include <time.h>

enum {
    SHARD_COUNT = 32,
    CLAIM_CHAINS = 64 /* in each shard, as concurrent batches hold thousands of claims */
};

/* The keys whose hashes end in the same bits. */
struct shard {
    struct table entries; /* read without the lock */
    pthread_mutex_t lock; /* guards the rest */
    struct claim *claims[CLAIM_CHAINS];
    pthread_cond_t claim_ended;
    struct table loads; /* the entries that loads will fill; each one's value is its load */
};

/* Guarded by its lock, but for the atomics. */
struct maintenance {
    alignas(CACHE_LINE_BYTES) pthread_mutex_t lock;
    atomic_bool wanted; /* somebody found the lock taken, and left work for its holder */
    struct policy *policy;
    uint64_t maximum, entries, passes;
    uint64_t evictions, rejections, expirations, invalidations;
    struct traffic traffic;
    struct retired_queue retired_entries, retired_arrays;
    _Atomic(struct retired *) replaced_arrays; /* a stack of those yet to be retired */
    _Atomic uint64_t backlog_epoch; /* of a reader that too many entries wait for, or 0 */
    _Atomic uint64_t stalled_epoch; /* of a reader that writers gave up waiting for */
    struct timer_wheel wheel;
};

// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): keeps writers off the readers' lines
struct crema_cache {
    /* Constant after creation. */
    struct crema_config config;
    struct hash_secret secret;
    bool expires; /* entries have timers */
    bool timed;   /* entries expire or are refreshed */
    bool keeps_write_time;
    size_t entry_prefix_bytes;
    struct loader_pool *loader_pool; /* NULL without on_load */

    alignas(CACHE_LINE_BYTES) struct readers readers;
    struct shard shards[SHARD_COUNT];
    struct write_buffer writes;
    struct maintenance maintenance;
};

static inline struct key make_key(const struct crema_cache *cache, const void *bytes, size_t size)
{
    size_t hashed_size =
        size < cache->config.hashed_key_size ? size : cache->config.hashed_key_size;
    return (struct key){bytes, size, hash_bytes(&cache->secret, bytes, hashed_size)};
}

static inline struct shard *shard_of(struct crema_cache *cache, uint64_t hash)
{
    return &cache->shards[hash % SHARD_COUNT];
}

/* Real time, for what concerns the processor rather than the entries. */
static inline uint64_t monotonic_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * 1000000000 + (uint64_t)now.tv_nsec;
}

static inline uint64_t cache_now_ns(const struct crema_cache *cache)
{
    return cache->config.clock_ns ? cache->config.clock_ns(cache->config.context) : monotonic_ns();
}

#endif
