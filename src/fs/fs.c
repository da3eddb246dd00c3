#include "fs/fs.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/random.h>
#include <unistd.h>

#include "base/log.h"
#include "base/slots.h"
#include "check/apply_rules.h"
#include "kernel/notify.h"
#include "kernel/sampling.h"
#include "open/early_opens.h"
#include "open/invariants.h"
#include "ops/call.h"

#define SHORTEST_PAUSE_STEP_NS (500 * MICROSECOND_NS)
#define TRIM_HEAP_AFTER_NS (10 * SECOND_NS)

enum {
    CROWD_CALLS = 64,
    PAUSE_STEP_SHARE = 16 /* of the time so far */
};

static int start_pools(struct pools *pools)
{
    /* A call holds up to four descriptors, and half of the limit is left to open files. */
    uint64_t slots = max_u64(sysconf(_SC_OPEN_MAX) / 8, 4);
    pools->call_slots = min_u64(CALL_SLOTS, slots / 2);
    unsigned extra_slots = min_u64(EXTRA_CALL_SLOTS, slots - pools->call_slots);

    pools->calls = workers_create("crema-call", pools->call_slots, extra_slots);
    pools->refreshes = workers_create("crema-refresh", pools->call_slots,
                                      min_u64(EXTRA_REFRESH_SLOTS, extra_slots));
    pools->waits = workers_create("crema-lock", CALL_SLOTS, EXTRA_CALL_SLOTS);
    pools->jobs = workers_create("crema-job", JOB_SLOTS, EXTRA_CALL_SLOTS);
    return pools->calls && pools->refreshes && pools->waits && pools->jobs ? 0 : -ENOMEM;
}

static void on_renumber(void *context, const struct node *node)
{
    const struct open_files *files = context;
    if (node->lookups > 0)
        notify_drop_attributes(files->kernel, node);
}

static int start_tree(struct fs *fs, const struct fs_config *config, uint64_t seed,
                      struct backing *backing)
{
    struct tree_config wanted = {
        .capacity_bytes = config->meta_bytes,
        .ttl_ns = config->ttl_ns,
        .negative_ttl_ns = config->negative_ttl_ns,
        .refresh_after_ns = config->refresh_after_ns,
        .now_ns = clock_now_ns,
        .hash_seed = seed,
        .observer_bytes = config->observer_bytes,
        .contents_bytes = contents_bytes(),
        .compacted_bytes = compacted_bytes(),
        .context = &fs->files,
        .on_forget = contents_on_forget,
        .on_remove = contents_on_remove,
        .free_contents = contents_free,
        .on_renumber = on_renumber,
    };
    if (config->top)
        return tree_init(&fs->tree, &wanted, config->top);
    struct descriptor *top = backing_top(backing);
    struct status status;
    int error = backing_stat(backing, top->fd, &status);
    descriptor_put(top);
    return error ? error : tree_init(&fs->tree, &wanted, &status);
}

static void connect_parts(struct fs *fs, const struct fs_config *config, struct backing *backing)
{
    static const char *const modes[] = {[KERNEL_CACHE_AUTO] = "auto",
                                        [KERNEL_CACHE_NEVER] = "never",
                                        [KERNEL_CACHE_ALWAYS] = "always"};
    struct tree *tree = &fs->tree;

    fs->backing = backing;
    fs->kernel.store = fs->store;
    sampling_init(&fs->kernel);
    fs->files = (struct open_files){tree,
                                    &fs->kernel,
                                    fs->store,
                                    &backing->closer,
                                    .most_early_opens = fs->pools.call_slots / 2,
                                    .handles = slots_create()};
    fs->resolver = (struct resolver){.tree = tree, .backing = backing};
    fs->checker = (struct checker){tree,
                                   &fs->kernel,
                                   &fs->files,
                                   &fs->resolver,
                                   backing,
                                   &fs->counters,
                                   .plugin = config->plugin,
                                   .serve_stale = config->serve_stale};
    fs->upkeep = (struct upkeep){tree,
                                 &fs->kernel,
                                 &fs->files,
                                 backing,
                                 &fs->resolver,
                                 &fs->counters,
                                 &fs->checker,
                                 .pools = &fs->pools,
                                 .may_borrow = !config->is_meta_size_given,
                                 .may_prefetch = config->prefetch,
                                 .searches.tree = tree};
    fs->control = (struct control){tree,
                                   &fs->kernel,
                                   &fs->files,
                                   backing,
                                   &fs->counters,
                                   &fs->checker,
                                   fs->store,
                                   .kernel_cache = modes[config->kernel_cache],
                                   .metrics_label = config->metrics_label,
                                   .started_ns = clock_now_ns(),
                                   .size_bytes = config->store.size_bytes,
                                   .ceiling_bytes = UINT64_MAX};
    fs->ops = (struct ops){tree,
                           &fs->kernel,
                           &fs->files,
                           backing,
                           &fs->resolver,
                           &fs->counters,
                           &fs->checker,
                           &fs->upkeep,
                           &fs->control,
                           .kernel_cache = config->kernel_cache,
                           .max_read_bytes = config->max_read_bytes};
    list_init(&fs->files.early_opens);
    list_init(&fs->files.open_contents);
    list_init(&fs->files.closed_contents);
    list_init(&fs->files.watched_contents);
    list_init(&fs->files.idle_contents);
    list_init(&fs->files.deferred_handles);
    list_init(&fs->upkeep.prefetches);
    scans_init(&fs->upkeep.scans, tree);
    list_init(&fs->ops.calls);
}

int fs_create(const struct fs_config *config, struct backing *backing, struct fs **fs)
{
    struct {
        uint64_t seed, alias_key;
    } random;
    if (getrandom(&random, sizeof(random), 0) < 0)
        return -errno;
    struct fs *created = calloc(1, sizeof(*created));
    if (!created)
        return -ENOMEM;
    struct store_config store = config->store;
    store.seed = store.seed ? store.seed : random.seed | 1;
    created->checks_invariants = getenv("CREMAFS_CHECK_INVARIANTS");
    kernel_init(&created->kernel, &created->tree, &created->pools, random.alias_key);

    int error = start_pools(&created->pools);
    store.background = created->pools.jobs;
    if (!error)
        error = start_tree(created, config, store.seed, backing);
    if (!error)
        error = store_create(&store, &created->counters, &created->store);
    connect_parts(created, config, backing);
    if (error || !created->files.handles) {
        fs_destroy(created);
        return error ? error : -ENOMEM;
    }
    *fs = created;
    return 0;
}

bool fs_tick_stalls(struct fs *fs)
{
    uint64_t now_ns = clock_awake_ns();

    calls_tick(&fs->ops);
    if (now_ns < fs->stalls_ticked_ns + HOUSEKEEPING_TICK_NS)
        return false;
    fs->stalls_ticked_ns = now_ns;
    workers_tick(fs->pools.calls);
    workers_tick(fs->pools.refreshes);
    workers_tick(fs->pools.waits);
    workers_tick(fs->pools.jobs);
    closer_tick(fs->files.closer);
    store_tick_stalls(fs->store);
    return true;
}

/* malloc would keep what a crowd of waiting calls took. */
static void trim_heap_after_crowd(struct fs *fs)
{
    uint64_t now_ns = clock_awake_ns();

    if (fs->ops.live_calls >= CROWD_CALLS) {
        fs->crowded_ns = now_ns;
    } else if (fs->crowded_ns && now_ns >= fs->crowded_ns + TRIM_HEAP_AFTER_NS) {
        fs->crowded_ns = 0;
        malloc_trim(0);
    }
}

void fs_tick(struct fs *fs, bool mounts_changed)
{
    bool is_timed = fs_tick_stalls(fs);
    upkeep_tick(&fs->upkeep, mounts_changed, is_timed);
    payloads_tick(&fs->ops.payloads);
    store_tick(fs->store);
    trim_heap_after_crowd(fs);

    const char *violation = fs->checks_invariants ? open_files_find_violation(&fs->files) : NULL;
    if (violation) {
        log_error("broken invariant: %s", violation);
        abort();
    }
}

/* Call it once the pools are pausing or stopping, so that no more are offered. */
static void close_early_opens(struct fs *fs)
{
    tree_lock(&fs->tree);
    early_opens_close(&fs->files, UINT64_MAX);
    tree_unlock(&fs->tree);
}

/* Work passes between the pools, so all must be found idle with no call left. */
static bool is_drained(struct fs *fs, uint64_t deadline_ns)
{
    const struct pools *pools = &fs->pools;
    bool is_idle = workers_drain(pools->waits, deadline_ns) &&
                   workers_drain(pools->calls, deadline_ns) &&
                   workers_drain(pools->refreshes, deadline_ns) &&
                   store_drain(fs->store, deadline_ns) && workers_drain(pools->jobs, deadline_ns);
    return is_idle && fs->ops.live_calls == calls_count_parked(&fs->ops) &&
           workers_drain(pools->calls, 0) && workers_drain(pools->refreshes, 0) &&
           workers_drain(fs->files.closer->workers, deadline_ns);
}

bool fs_drain(struct fs *fs, uint64_t deadline_ns)
{
    fs->pools.is_stopping = true;
    close_early_opens(fs);
    for (uint64_t now_ns; (now_ns = clock_now_ns()) < deadline_ns;) {
        fs_tick_stalls(fs);
        if (is_drained(fs, min_u64(deadline_ns, now_ns + HOUSEKEEPING_TICK_NS)))
            return true;
    }
    return false;
}

/* What waits in these pools waits for the kernel, and that may wait for a request. */
static bool may_need_request(struct fs *fs)
{
    return retrievals_are_pending(&fs->kernel.retrievals) || !workers_drain(fs->pools.jobs, 0) ||
           !workers_drain(fs->pools.waits, 0);
}

static bool serve_one(struct kernel *kernel, char *buffer)
{
    int size = kernel_read_request(kernel, buffer);
    if (size < 0)
        return false;
    kernel_dispatch(kernel, buffer, size);
    kernel_end_request(kernel);
    return true;
}

static void serve_while_needed(struct fs *fs, char *buffer, uint64_t deadline_ns)
{
    while (may_need_request(fs) && clock_now_ns() < deadline_ns)
        if (!serve_one(&fs->kernel, buffer))
            clock_sleep(SHORTEST_PAUSE_STEP_NS);
}

/*
 * Work may wait for a request, and each request can start more work. So waiting for the end of all
 * work takes turns with serving, and the turns grow until one is long enough.
 */
bool fs_pause(struct fs *fs, uint64_t deadline_ns)
{
    struct kernel *kernel = &fs->kernel;
    char *buffer = malloc(REQUEST_BUFFER_BYTES);
    uint64_t started_ns = clock_now_ns();
    bool is_paused = false;

    fs->pools.is_pausing = true;
    close_early_opens(fs);
    kernel->sole_reader = pthread_self();
    kernel_await_requests(kernel);
    for (uint64_t now_ns; buffer && !is_paused && (now_ns = clock_now_ns()) < deadline_ns;) {
        uint64_t step_ns = SHORTEST_PAUSE_STEP_NS + (now_ns - started_ns) / PAUSE_STEP_SHARE;
        fs_tick_stalls(fs);
        is_paused = is_drained(fs, now_ns + step_ns) && !may_need_request(fs);
        if (!is_paused)
            serve_while_needed(fs, buffer, clock_now_ns() + step_ns);
    }
    free(buffer);
    return is_paused;
}

void fs_resume(struct fs *fs)
{
    retries_prolong(&fs->resolver.retries);
    fs->pools.is_pausing = false;
    fs->kernel.sole_reader = 0;
    inline_writers_wake_loop(&fs->ops.inline_writers);
    calls_tick(&fs->ops);
}

struct saving {
    struct fs *fs;
    uint64_t deadline_ns;
};

static bool save_node(struct node *node, void *context)
{
    const struct saving *saving = context;
    struct fs *fs = saving->fs;
    if (node_resident_bytes(&fs->files, node) == 0 || !node_contents(&fs->checker, node))
        return true;
    tree_unlock(&fs->tree);
    bool may_go_on = file_save(node->contents->file, saving->deadline_ns);
    tree_lock(&fs->tree);
    return may_go_on;
}

void fs_save(struct fs *fs, uint64_t deadline_ns)
{
    struct tiers *tiers = store_tiers(fs->store);
    if (tiers_have(tiers, TIER_DISK)) {
        tree_lock(&fs->tree);
        tree_visit(&fs->tree, save_node, &(struct saving){fs, deadline_ns});
        tree_unlock(&fs->tree);
    }
    if (tiers)
        tiers_drain(tiers, deadline_ns);
}

static void close_handle(void *handle)
{
    handle_close(handle);
}

void fs_destroy(struct fs *fs)
{
    if (!fs)
        return;
    fs->pools.is_stopping = true;
    workers_destroy(fs->pools.waits);
    workers_destroy(fs->pools.calls);
    workers_destroy(fs->pools.refreshes);
    workers_destroy(fs->pools.jobs);
    fs->pools.jobs = NULL;
    resolver_expire(&fs->resolver, UINT64_MAX);
    slots_destroy(fs->files.handles, close_handle);
    payloads_free(&fs->ops.payloads);
    inline_writers_close(&fs->ops.inline_writers);
    tree_free(&fs->tree);
    store_destroy(fs->store);
    free(fs);
}
