#include "pages/store.h"

#include <errno.h>
#include <stdlib.h>

#include "pages/readahead.h"
#include "pages/residency.h"
#include "pages/trace.h"
#include "pages/write.h"

/* Pages on their way in are outside `size`. These bounds keep them within the promised RSS. */
#define TRANSIT_BASE_BYTES (8 * MIB)
#define READAHEAD_BASE_BYTES (8 * MIB)
enum {
    TRANSIT_SHARE = 1024,
    READAHEAD_SHARE = 256
};

static void release_page(void *context, void *page)
{
    (void)context;
    page_put(page);
}

static void set_bounds(struct store *store)
{
    uint64_t size = store->config.size_bytes;
    uint64_t ahead_bytes = min_u64(READAHEAD_BASE_BYTES, size) + size / READAHEAD_SHARE;

    store->transit.limit_pages = pages_for(store, TRANSIT_BASE_BYTES + size / TRANSIT_SHARE);
    store->readahead.own_pages = pages_for(store, ahead_bytes);
}

int store_create(const struct store_config *config, struct counters *counters, struct store **store)
{
    struct store *created = calloc(1, sizeof(*created));
    if (!created)
        return -ENOMEM;
    created->config = *config;
    created->page_shift = __builtin_ctzll(config->page_bytes);
    created->counters = counters;
    pthread_mutex_init(&created->residency_lock, NULL);
    pthread_mutex_init(&created->transit.lock, NULL);
    list_init(&created->transit.waiting_reads);
    pthread_mutex_init(&created->readahead.lock, NULL);
    list_init(&created->readahead.staged_fills);
    budget_init(&created->budget, config->size_bytes >> created->page_shift);
    set_bounds(created);
    trace_begin(created);

    struct crema_config cache = {
        .struct_size = sizeof(cache),
        .maximum = created->budget.cache_pages,
        .expire_after_write_ns = config->expire_after_write_ns,
        .expire_after_access_ns = config->expire_after_access_ns,
        .context = created,
        .on_write = write_to_backing,
        .on_removal = residency_on_removal,
        .release = release_page,
    };
    int error = arena_init(&created->arena, created->page_shift);
    if (!error)
        error = crema_create(&cache, &created->cache);
    if (!error)
        error = engine_create(config->engine, counters, &created->engine);
    if (error) {
        store_destroy(created);
        return error;
    }
    *store = created;
    return 0;
}

bool store_drain(struct store *store, uint64_t deadline_ns)
{
    trace_flush(store);
    return engine_drain(store->engine, deadline_ns);
}

void store_destroy(struct store *store)
{
    if (!store)
        return;
    engine_destroy(store->engine);
    if (store->cache)
        crema_destroy(store->cache);
    arena_free(&store->arena);
    free(store);
}

void store_tick(struct store *store)
{
    readahead_expire(store);
    budget_make_room(store, 0);
    crema_maintain(store->cache);
    arena_trim(&store->arena);
    trace_flush(store);
}

void store_get_stats(struct store *store, struct store_stats *stats)
{
    *stats = (struct store_stats){
        .cache.struct_size = sizeof(stats->cache),
        .capacity_bytes = store->config.size_bytes,
        .lent_bytes = store->budget.lent_pages << store->page_shift,
        .readahead_bytes = store->readahead.used_pages << store->page_shift,
        .engine = store->engine->name,
    };
    crema_maintain(store->cache);
    crema_get_stats(store->cache, &stats->cache);
}
