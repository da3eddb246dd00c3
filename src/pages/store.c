#include "pages/store.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>

#include "base/clock.h"
#include "pages/lifetime.h"
#include "pages/readahead.h"
#include "pages/residency.h"
#include "pages/tiering.h"
#include "pages/trace.h"
#include "pages/write.h"

/* Pages on their way in are outside `size`. These bounds keep them within the promised RSS. */
#define TRANSIT_BASE_BYTES (8 * MIB)
#define READAHEAD_BASE_BYTES (8 * MIB)
enum {
    TRANSIT_SHARE = 1024,
    READAHEAD_SHARE = 256,
    THINNED_CHUNKS_PER_TICK = 16
};

static void release_page(void *context, void *page)
{
    (void)context;
    page_put(page);
}

static void transit_init(struct transit *transit, const struct budget *spare_room)
{
    transit->spare_room = spare_room;
    pthread_mutex_init(&transit->lock, NULL);
    list_init(&transit->waiting_reads);
}

static void set_bounds(struct store *store)
{
    uint64_t size = store->budget.capacity_pages << store->page_shift;
    uint64_t ahead_bytes = min_u64(READAHEAD_BASE_BYTES, size) + size / READAHEAD_SHARE;

    store->transit.limit_pages = pages_for(store, TRANSIT_BASE_BYTES + size / TRANSIT_SHARE);
    store->warming.limit_pages = store->transit.limit_pages / 2;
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
    transit_init(&created->transit, NULL);
    transit_init(&created->warming, &created->budget);
    pthread_mutex_init(&created->readahead.lock, NULL);
    list_init(&created->readahead.staged_fills);
    budget_init(&created->budget, config->size_bytes >> created->page_shift);
    set_bounds(created);
    trace_begin(created);

    struct crema_config cache = {
        .struct_size = sizeof(cache),
        .maximum = created->budget.cache_pages,
        .context = created,
        .on_write = write_to_backing,
        .on_delete = config->tiers.disk_path ? tiering_on_delete : NULL,
        .on_removal = residency_on_removal,
        .release = release_page,
    };
    lifetime_configure(config, &cache);
    created->ticked_ns = clock_now_ns();
    created->advisor = advisor_create(config->size_bytes, created->page_shift, created->ticked_ns);
    int error = arena_init(&created->arena, created->page_shift);
    if (!error && !created->advisor)
        error = -ENOMEM;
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

int store_open_tiers(struct store *store, struct backing *backing)
{
    struct tiers_config config = store->config.tiers;
    config.page_bytes = store->config.page_bytes;
    config.engine = store->engine->kind;
    return tiers_create(&config, backing, &store->tiers);
}

struct tiers *store_tiers(const struct store *store)
{
    return store->tiers;
}

bool store_drain(struct store *store, uint64_t deadline_ns)
{
    trace_flush(store);
    /* A fill goes from the tiers to the engine, and its pages come back to be published. */
    return (!store->tiers || tiers_drain(store->tiers, deadline_ns)) &&
           engine_drain(store->engine, deadline_ns) &&
           (!store->tiers || tiers_drain(store->tiers, deadline_ns));
}

void store_destroy(struct store *store)
{
    if (!store)
        return;
    engine_destroy(store->engine);
    if (store->cache)
        crema_destroy(store->cache);
    tiers_destroy(store->tiers);
    advisor_destroy(store->advisor);
    arena_free(&store->arena);
    free(store);
}

/* What the arena may hold at most while it keeps to the budget. */
static uint64_t arena_frames(const struct store *store)
{
    return store->budget.capacity_pages + store->transit.limit_pages + store->readahead.own_pages;
}

void store_resize(struct store *store, uint64_t size_bytes)
{
    uint64_t old_frames = arena_frames(store);
    if (!budget_resize(store, size_bytes >> store->page_shift))
        return;
    set_bounds(store);
    if (arena_frames(store) >= old_frames)
        return;
    readahead_make_room(store);
    arena_trim(&store->arena);
    arena_thin(&store->arena, 0, (old_frames << store->page_shift) / CHUNK_BYTES + 1);
    malloc_trim(0);
}

void store_tick(struct store *store)
{
    uint64_t now_ns = clock_now_ns();
    heat_age(&store->heat, now_ns - store->ticked_ns);
    store->ticked_ns = now_ns;
    readahead_expire(store);
    budget_make_room(store, 0);
    crema_maintain(store->cache);
    arena_tick(&store->arena);
    arena_thin(&store->arena, arena_frames(store), THINNED_CHUNKS_PER_TICK);
    trace_flush(store);
}

void store_get_stats(struct store *store, struct store_stats *stats)
{
    const struct budget *budget = &store->budget;
    unsigned shift = store->page_shift;
    uint64_t moved_pages = store->counters->totals[COUNT_PAGES_MOVED_TO_PINS];

    budget_make_room(store, 0);
    *stats = (struct store_stats){
        .cache.struct_size = sizeof(stats->cache),
        .capacity_bytes = budget->capacity_pages << shift,
        .pinned_bytes = budget->reserved_pages << shift,
        .lent_bytes = budget->lent_pages << shift,
        .readahead_bytes = store->readahead.used_pages << shift,
        .engine = store->engine->name,
    };
    crema_maintain(store->cache);
    crema_get_stats(store->cache, &stats->cache);
    stats->cache.invalidations -= min_u64(stats->cache.invalidations, moved_pages);
    stats->resident_bytes = (stats->cache.entries + budget->pinned_pages) << shift;
    for (int kind = 0; store->tiers && kind < TIER_KINDS; kind++)
        tiers_get_stats(store->tiers, kind, &stats->tiers[kind]);
}

unsigned store_hottest(struct store *store, struct hot_file *files, unsigned limit)
{
    return heat_hottest(&store->heat, files, limit);
}

void store_advise(struct store *store, struct steer_advice *advice)
{
    advisor_forecast(store->advisor, advice);
}

void store_reset_advice(struct store *store)
{
    advisor_reset(store->advisor);
}

void store_restart_advice(struct store *store, uint64_t size_bytes)
{
    advisor_resize(store->advisor, size_bytes);
}
