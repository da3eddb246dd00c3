/* The store: one cache and one budget for the pages of every file. */
#include <errno.h>
#include <malloc.h>
#include <stdlib.h>

#include "pages/budget.h"
#include "pages/lifetime.h"
#include "pages/readahead.h"
#include "pages/residency.h"
#include "pages/tiering.h"
#include "pages/trace.h"
#include "pages/transit.h"
#include "pages/write.h"

/* Pages on their way in are outside `size`. These bounds keep them within the promised RSS. */
#define TRANSIT_BASE_BYTES (8 * MIB)
#define READAHEAD_BASE_BYTES (8 * MIB)
#define FREED_METADATA_BYTES (8 * MIB)
#define IDLE_AFTER_NS (5 * SECOND_NS)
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

static void *allocate_entry(void *store, size_t bytes)
{
    return slab_take(&((struct store *)store)->entries, bytes);
}

static void free_entry(void *store, void *entry)
{
    slab_give_back(&((struct store *)store)->entries, entry);
}

static void transit_init(struct transit *transit, const struct budget *spare_room)
{
    transit->spare_room = spare_room;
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
    slab_init(&created->entries);
    transit_init(&created->transit, NULL);
    transit_init(&created->warming, &created->budget);
    list_init(&created->readahead.staged_fills);
    list_init(&created->readahead.prefetched_fills);
    budget_init(&created->budget, config->size_bytes >> created->page_shift);
    set_bounds(created);
    trace_begin(created);

    struct crema_config cache = {
        .struct_size = sizeof(cache),
        .maximum = created->budget.cache_pages,
        .context = created,
        .seed = config->seed,
        .on_write = write_to_backing,
        .on_delete = config->tiers.disk_path ? tiering_on_delete : NULL,
        .on_removal = residency_on_removal,
        .release = release_page,
        .hashed_key_size = offsetof(struct page_key, file_id),
        .allocate_entry = allocate_entry,
        .free_entry = free_entry,
    };
    lifetime_configure(config, &cache);
    created->ticked_ns = clock_now_ns();
    created->advisor = advisor_create(config->size_bytes, created->page_shift, created->ticked_ns);
    created->copy_filter = copy_filter_create(created->page_shift, config->seed);
    arena_init(&created->arena, created->page_shift, config->background);
    int error = created->advisor && created->copy_filter ? 0 : -ENOMEM;
    if (!error)
        error = crema_create(&cache, &created->cache);
    if (!error)
        error = engine_create(config->engine, counters, &created->engine);
    if (error) {
        store_destroy(created);
        return error;
    }
    for (size_t i = 0; i < PACERS; i++)
        pacer_init(&created->pacers[i], created->engine);
    *store = created;
    return 0;
}

int store_open_tiers(struct store *store, struct backing *backing, bool has_deadline)
{
    struct tiers_config config = store->config.tiers;
    config.page_bytes = store->config.page_bytes;
    config.engine = store->engine->kind;
    return (has_deadline ? tiers_create_in_time : tiers_create)(&config, backing, &store->tiers);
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
    slab_destroy(&store->entries);
    tiers_destroy(store->tiers);
    advisor_destroy(store->advisor);
    copy_filter_destroy(store->copy_filter);
    arena_free(&store->arena);
    free(store);
}

void store_resize(struct store *store, uint64_t size_bytes)
{
    uint64_t old_frames = budget_arena_frames(store);
    if (!budget_resize(store, size_bytes >> store->page_shift))
        return;
    set_bounds(store);
    if (budget_arena_frames(store) >= old_frames)
        return;
    readahead_make_room(store);
    arena_trim(&store->arena);
    arena_thin(&store->arena, 0, (old_frames << store->page_shift) / CHUNK_BYTES + 1);
    malloc_trim(0);
}

void store_note_memory(struct store *store, struct outside_memory memory)
{
    uint64_t room_pages = memory.room_bytes >> store->page_shift;

    store->is_kernel_short = memory.is_short;
    arena_keep_spares(&store->arena, !memory.is_short);
    store->budget.spare_pages = memory.is_short ? 0 : memory.spare_bytes >> store->page_shift;
    store->kernel_room_pages = room_pages - min_u64(room_pages, store->budget.lent_pages);
    copy_filter_set_room(store->copy_filter, store->kernel_room_pages);
}

/* Pages are about to take the budget that metadata has given back, so its memory must go too. */
static void release_freed_metadata(struct store *store)
{
    uint64_t meta_pages = store->budget.meta_pages;
    store->peak_meta_pages = max_u64(store->peak_meta_pages, meta_pages);
    if ((store->peak_meta_pages - meta_pages) << store->page_shift < FREED_METADATA_BYTES)
        return;
    store->peak_meta_pages = meta_pages;
    malloc_trim(0);
}

void store_tick_stalls(struct store *store)
{
    struct readahead_pool *pool = &store->readahead;

    lock_take(&pool->lock);
    load_tick(&pool->loading);
    pool->stalled_pages = load_stalled(&pool->loading);
    lock_release(&pool->lock);
    transit_tick(&store->transit);
    transit_tick(&store->warming);
    tiers_tick(store->tiers);
}

void store_tick(struct store *store)
{
    uint64_t now_ns = clock_now_ns();
    heat_age(&store->heat, now_ns - store->ticked_ns);
    store->ticked_ns = now_ns;
    readahead_expire(store);
    budget_make_room(store, 0);
    crema_maintain(store->cache);
    release_freed_metadata(store);
    arena_tick(&store->arena);
    bool is_idle = now_ns >= store->arena.used_ns + IDLE_AFTER_NS;
    arena_thin(&store->arena,
               is_idle ? budget_idle_arena_frames(store) : budget_arena_frames(store),
               THINNED_CHUNKS_PER_TICK);
    trace_flush(store);
}

static void add_inherited(struct store_stats *stats, const struct store_stats *inherited)
{
    stats->cache.evictions += inherited->cache.evictions;
    stats->cache.rejections += inherited->cache.rejections;
    stats->cache.expirations += inherited->cache.expirations;
    stats->cache.invalidations += inherited->cache.invalidations;
    for (int kind = 0; kind < TIER_KINDS; kind++) {
        struct tier_stats *tier = &stats->tiers[kind];
        const struct tier_stats *earlier = &inherited->tiers[kind];
        tier->hits += earlier->hits;
        tier->misses += earlier->misses;
        tier->read_bytes += earlier->read_bytes;
        tier->write_bytes += earlier->write_bytes;
        tier->drops += earlier->drops;
        tier->rejections += earlier->rejections;
        tier->errors += earlier->errors;
        tier->timeouts += earlier->timeouts;
        tier->evictions += earlier->evictions;
    }
}

void store_get_stats(struct store *store, struct store_stats *stats)
{
    const struct budget *budget = &store->budget;
    unsigned shift = store->page_shift;
    uint64_t reloaded_pages = store->counters->totals[COUNT_PAGES_RELOADED];

    budget_make_room(store, 0);
    *stats = (struct store_stats){
        .cache.struct_size = sizeof(stats->cache),
        .capacity_bytes = budget->capacity_pages << shift,
        .pinned_bytes = budget->reserved_pages << shift,
        .lent_bytes = budget->lent_pages << shift,
        .readahead_bytes = store->readahead.used_pages << shift,
        .unused_bytes = store->readahead.unused_pages << shift,
        .engine = store->engine->name,
    };
    crema_maintain(store->cache);
    crema_get_stats(store->cache, &stats->cache);
    for (int kind = 0; store->tiers && kind < TIER_KINDS; kind++)
        tiers_get_stats(store->tiers, kind, &stats->tiers[kind]);
    add_inherited(stats, &store->inherited);
    stats->cache.invalidations -= min_u64(stats->cache.invalidations, reloaded_pages);
    stats->resident_bytes = (stats->cache.entries + budget->pinned_pages) << shift;
}

const struct store_config *store_config(const struct store *store)
{
    return &store->config;
}

struct advisor *store_advisor(const struct store *store)
{
    return store->advisor;
}

const struct heat *store_heat(const struct store *store)
{
    return &store->heat;
}
