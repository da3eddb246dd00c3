/* The cache as a whole: its settings, creation, resizing, stats and end. */
#include "expiry.h"
#include "loader_pool.h"
#include "maintenance.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/random.h>

static size_t smaller(size_t a, size_t b)
{
    return a < b ? a : b;
}

/* Reads a config from a program built against any version of the header. */
static int copy_config(struct crema_config *own, const struct crema_config *given)
{
    enum {
        STRUCT_SIZE_MAX = 4096
    }; /* beyond this, the size was never set */
    size_t size = given->struct_size;

    if (size < offsetof(struct crema_config, expire_after_write_ns) || size > STRUCT_SIZE_MAX ||
        size % sizeof(void *) != 0)
        return -EINVAL;
    for (size_t i = sizeof *own; i < size; i++) {
        if (((const unsigned char *)given)[i] != 0)
            return -ENOTSUP;
    }
    memset(own, 0, sizeof *own);
    memcpy(own, given, smaller(size, sizeof *own));
    return 0;
}

static bool config_is_valid(const struct crema_config *config)
{
    if (config->maximum > CREMA_MAXIMUM_MAX || config->loader_threads > CREMA_LOADER_THREADS_MAX)
        return false;
    if (config->lifetime_ns && (config->expire_after_write_ns || config->expire_after_access_ns))
        return false;
    if (!config->allocate_entry != !config->free_entry)
        return false;
    return config->on_load || (!config->refresh_after_write_ns && !config->loader_threads);
}

static int choose_seed(struct crema_config *config)
{
    while (config->seed == 0) {
        if (getrandom(&config->seed, sizeof config->seed, 0) < 0 && errno != EINTR)
            return -EAGAIN;
    }
    return 0;
}

/* Sets up everything that cannot fail, so that crema_destroy can clean up after the rest. */
static void init_cache(struct crema_cache *cache, const struct crema_config *config)
{
    memset(cache, 0, sizeof *cache);
    cache->config = *config;
    if (!config->hashed_key_size)
        cache->config.hashed_key_size = SIZE_MAX;
    hash_secret_init(&cache->secret, config->seed);
    expiry_configure(cache);
    for (struct shard *shard = cache->shards; shard < cache->shards + SHARD_COUNT; shard++) {
        pthread_mutex_init(&shard->lock, NULL);
        pthread_cond_init(&shard->claim_ended, NULL);
    }
    write_buffer_set_limit(&cache->writes, 0);
    pthread_mutex_init(&cache->maintenance.lock, NULL);
    cache->maintenance.maximum = config->maximum;
    wheel_init(&cache->maintenance.wheel, expiry_now_ns(cache));
}

static int allocate_parts(struct crema_cache *cache)
{
    const struct crema_config *config = &cache->config;

    cache->maintenance.policy = policy_create(&(struct policy_config){
        .maximum = config->maximum,
        .seed = config->seed,
        .weighted = config->weigh != NULL,
        /* A timer and a write time leave less of the 128 bytes that an entry may cost. */
        .lean_history = cache->expires && cache->keeps_write_time,
    });
    if (!cache->maintenance.policy)
        return -ENOMEM;
    int error = readers_init(&cache->readers);
    if (!error && config->on_load)
        error = loader_pool_create(config, &cache->loader_pool);
    return error;
}

int crema_create(const struct crema_config *config, struct crema_cache **cache)
{
    struct crema_config own;
    int error = copy_config(&own, config);

    *cache = NULL;
    if (!error)
        error = config_is_valid(&own) ? choose_seed(&own) : -EINVAL;
    if (error)
        return error;

    struct crema_cache *created = aligned_alloc(alignof(struct crema_cache), sizeof *created);
    if (!created)
        return -ENOMEM;
    init_cache(created, &own);
    error = allocate_parts(created);
    if (error)
        crema_destroy(created);
    else
        *cache = created;
    return error;
}

void crema_destroy(struct crema_cache *cache)
{
    if (!cache)
        return;
    loader_pool_destroy(cache->loader_pool);
    maintenance_free_retired(cache);
    if (cache->maintenance.policy)
        policy_destroy(cache->maintenance.policy);
    for (struct shard *shard = cache->shards; shard < cache->shards + SHARD_COUNT; shard++) {
        size_t cursor = 0;
        for (struct entry *entry; (entry = table_iterate(&shard->entries, &cursor));)
            entry_destroy(cache, entry);
        free(atomic_load(&shard->entries.array));
        free(atomic_load(&shard->loads.array));
        pthread_cond_destroy(&shard->claim_ended);
        pthread_mutex_destroy(&shard->lock);
    }
    pthread_mutex_destroy(&cache->maintenance.lock);
    readers_destroy(&cache->readers);
    free(cache);
}

int crema_resize(struct crema_cache *cache, uint64_t maximum)
{
    struct maintenance *state = &cache->maintenance;

    if (maximum > CREMA_MAXIMUM_MAX)
        return -EINVAL;
    pthread_mutex_lock(&state->lock);
    state->maximum = maximum;
    policy_resize(state->policy, maximum);
    pthread_mutex_unlock(&state->lock);
    crema_maintain(cache);
    return 0;
}

static void get_policy_stats(struct maintenance *state, struct crema_stats *stats)
{
    pthread_mutex_lock(&state->lock);
    struct policy_sizes sizes = policy_sizes(state->policy);
    stats->evictions = state->evictions;
    stats->rejections = state->rejections;
    stats->expirations = state->expirations;
    stats->invalidations = state->invalidations;
    stats->entries = state->entries;
    stats->maximum = state->maximum;
    stats->retired = state->retired_entries.count;
    pthread_mutex_unlock(&state->lock);

    stats->weight = sizes.window + sizes.probation + sizes.protected;
    stats->window_weight = sizes.window;
    stats->probation_weight = sizes.probation;
    stats->protected_weight = sizes.protected;
    stats->window_maximum = sizes.window_maximum;
}

static void get_reader_stats(const struct readers *readers, struct crema_stats *stats)
{
    for (const struct seat *seat = readers->first; seat; seat = atomic_load(&seat->next)) {
        stats->hits += atomic_load_explicit(&seat->hits, memory_order_relaxed);
        stats->misses += atomic_load_explicit(&seat->misses, memory_order_relaxed);
        stats->unrecorded_hits += atomic_load_explicit(&seat->buffer.lost, memory_order_relaxed);
    }
    if (stats->hits > 0)
        stats->hit_ratio = (double)stats->hits / (double)(stats->hits + stats->misses);
}

void crema_get_stats(struct crema_cache *cache, struct crema_stats *stats)
{
    size_t size = stats->struct_size;
    struct crema_stats own = {.struct_size = size};

    get_policy_stats(&cache->maintenance, &own);
    get_reader_stats(&cache->readers, &own);
    if (cache->loader_pool)
        loader_pool_get_stats(cache->loader_pool, &own);
    memset(stats, 0, size);
    memcpy(stats, &own, smaller(size, sizeof own));
    /* A writer may have left its work to us while we had the lock. */
    if (atomic_load(&cache->maintenance.wanted))
        maintenance_try(cache);
}
