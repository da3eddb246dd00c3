/*
 * A fetch visits each tier in turn. Offers go to the disk, and publications to the servers.
 *
 * Offers and publications cannot block, so a stream that is faster than a tier would overflow its
 * write queue. Backing reads are therefore throttled as they complete, one at a time. Throttling
 * their start is not enough: a whole read-ahead window starts while the queue is empty, and
 * completes at once. A throttled read still counts as in flight, so it takes no further memory.
 */
#include <errno.h>
#include <sodium.h>
#include <stdlib.h>
#include <string.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/disk/disk.h"
#include "tier/naming.h"
#include "tier/shared/shared.h"

/* A tier is stuck if it makes no room for the first read in line, or keeps any read this long. */
#define MAX_STALL_NS (500 * MILLISECOND_NS)
#define MAX_THROTTLE_NS (5 * SECOND_NS)

struct tiers {
    struct tier *each[TIER_KINDS];      /* NULL where not set */
    struct tier *chain[TIER_KINDS + 1]; /* those that are set, then NULL */
    uint64_t page_bytes;
    bool is_on_fuse;
    struct tier_naming naming;
    struct workers *throttler;
};

static int create_each(struct tiers *tiers, const struct tiers_config *config,
                       struct backing *backing)
{
    tiers->page_bytes = config->page_bytes;
    tiers->is_on_fuse = backing->traits->identity != IDENTITY_BY_INODE;
    naming_init(&tiers->naming, backing, config->page_bytes);
    int error = 0;
    /* The disk comes last, so that no folder is made for a mount that is then refused. */
    if (config->shared_servers)
        error = shared_create(config, backing, &tiers->naming, &tiers->each[TIER_SHARED]);
    if (!error && config->disk_path)
        error = disk_create(config, &tiers->naming, &tiers->each[TIER_DISK]);
    if (!error && config->shared_servers && !config->shared_name && tiers->naming.is_host_local)
        log_info("the backing's source names no server, so pages are shared on this host only; "
                 "set shared_name to share them with others");
    return error;
}

int tiers_create(const struct tiers_config *config, struct backing *backing, struct tiers **tiers)
{
    *tiers = NULL;
    if (!config->disk_path && !config->shared_servers)
        return 0;
    struct tiers *created = sodium_init() < 0 ? NULL : calloc(1, sizeof(*created));
    if (!created || !(created->throttler = workers_create("crema-throttle", 1, 0))) {
        free(created);
        return tier_out_of_memory();
    }
    int error = create_each(created, config, backing);
    for (unsigned kind = 0, length = 0; kind < TIER_KINDS; kind++)
        if (created->each[kind])
            created->chain[length++] = created->each[kind];
    if (error) {
        tiers_destroy(created);
        return error;
    }
    /* Only now, so that a refusal is the only line in the log. */
    if (created->each[TIER_SHARED])
        shared_start(created->each[TIER_SHARED]);
    *tiers = created;
    return 0;
}

int tier_out_of_memory(void)
{
    log_error("cannot start the tiers: out of memory or threads");
    return -ENOMEM;
}

void tiers_announce_stop(struct tiers *tiers)
{
    if (tiers->each[TIER_DISK])
        disk_announce_stop(tiers->each[TIER_DISK]);
}

void tiers_lend(struct tiers *tiers, bool is_lent)
{
    if (tiers_have(tiers, TIER_DISK))
        disk_lend(tiers->each[TIER_DISK], is_lent);
}

void tiers_tick(struct tiers *tiers)
{
    if (tiers_have(tiers, TIER_DISK))
        disk_tick(tiers->each[TIER_DISK]);
    if (tiers_have(tiers, TIER_SHARED))
        shared_tick(tiers->each[TIER_SHARED]);
}

bool tiers_drain(struct tiers *tiers, uint64_t deadline_ns)
{
    bool is_drained = workers_drain(tiers->throttler, deadline_ns); /* first: it feeds the tiers */
    for (struct tier **tier = tiers->chain; *tier; tier++)
        is_drained &= (*tier)->operations->drain(*tier, deadline_ns);
    return is_drained;
}

void tiers_destroy(struct tiers *tiers)
{
    if (!tiers)
        return;
    tiers_drain(tiers, clock_now_ns() + FOREVER_NS);
    workers_destroy(tiers->throttler);
    for (struct tier **tier = tiers->chain; *tier; tier++)
        (*tier)->operations->destroy(*tier);
    explicit_bzero(&tiers->naming, sizeof(tiers->naming));
    free(tiers);
}

bool tiers_have(const struct tiers *tiers, enum tier_kind kind)
{
    return tiers && tiers->each[kind];
}

void tiers_get_stats(struct tiers *tiers, enum tier_kind kind, struct tier_stats *stats)
{
    struct tier *tier = tiers->each[kind];
    *stats = (struct tier_stats){0};
    if (!tier)
        return;
    *stats = (struct tier_stats){
        .hits = tier->hits,
        .misses = tier->misses,
        .read_bytes = tier->read_bytes,
        .write_bytes = tier->write_bytes,
        .drops = tier->drops,
        .rejections = tier->rejections,
        .errors = tier->errors,
        .timeouts = tier->timeouts,
    };
    tier->operations->get_stats(tier, stats);
}

void tiers_name(struct tiers *tiers, const char *path, size_t path_bytes,
                const struct status *status, struct tier_name *name)
{
    naming_name(&tiers->naming, path, path_bytes, status, true, name);
    /* A disk that 3ebf5e9 wrote has more files under their numbers, and some of those do last. */
    if (!naming_trusts_inode(&tiers->naming, status) && tiers_pages_on_disk(tiers, name) == 0)
        naming_name(&tiers->naming, path, path_bytes, status, false, name);
}

void tiers_forget(struct tiers *tiers, const struct tier_name *name)
{
    for (struct tier **tier = tiers->chain; *tier; tier++)
        (*tier)->operations->forget(*tier, name);
}

static bool may_lack_ctime(const struct tiers *tiers, const struct status *status)
{
    return status_has_whole_seconds(status) ||
           (tiers->is_on_fuse &&
            timespec_to_ns(status->stat.st_ctim) == timespec_to_ns(status->stat.st_mtim));
}

void tiers_retire(struct tiers *tiers, const struct tier_name *name, const struct status *status)
{
    struct tier *disk = tiers->each[TIER_DISK];
    if (may_lack_ctime(tiers, status))
        tiers_forget(tiers, name);
    else if (disk)
        disk->operations->forget(disk, name);
}

uint64_t tiers_pages_on_disk(struct tiers *tiers, const struct tier_name *name)
{
    struct tier *disk = tiers->each[TIER_DISK];
    return disk ? disk_count_pages(disk, name) : 0;
}

void tiers_offer(struct tiers *tiers, const struct tier_offer *offer)
{
    if (tiers->each[TIER_DISK])
        disk_offer(tiers->each[TIER_DISK], offer);
}

bool tiers_save(struct tiers *tiers, const struct tier_offer *offer, uint64_t deadline_ns)
{
    return tiers->each[TIER_DISK] && disk_save(tiers->each[TIER_DISK], offer, deadline_ns);
}

bool tiers_publish(struct tiers *tiers, struct tier_publication *publication)
{
    return tiers->each[TIER_SHARED] && shared_publish(tiers->each[TIER_SHARED], publication);
}

static bool must_wait_for(struct tier *tier, uint64_t bytes)
{
    if (!tier->operations->await_room(tier, bytes, 0))
        return !tier->is_stuck;
    if (tier->is_stuck)
        tier->is_stuck = !tier->operations->await_room(tier, LARGE_READ_BYTES, 0);
    return false;
}

static void await_room(struct job *job)
{
    struct tier_throttle *throttle = container_of(job, struct tier_throttle, job);
    uint64_t deadline_ns =
        min_u64(clock_now_ns() + MAX_STALL_NS, throttle->queued_ns + MAX_THROTTLE_NS);
    for (struct tier **tier = throttle->tiers->chain; *tier; tier++)
        if (must_wait_for(*tier, throttle->bytes))
            (*tier)->is_stuck =
                !(*tier)->operations->await_room(*tier, throttle->bytes, deadline_ns);
    throttle->done(throttle);
}

bool tiers_throttle(struct tiers *tiers, struct tier_throttle *throttle)
{
    /* Large reads always queue, or several threads could each see the same room and take it. */
    bool must_queue = throttle->bytes >= LARGE_READ_BYTES;
    for (struct tier **tier = tiers->chain; *tier && !must_queue; tier++)
        must_queue = must_wait_for(*tier, throttle->bytes);
    if (must_queue) {
        throttle->tiers = tiers;
        throttle->queued_ns = clock_now_ns();
        workers_submit(tiers->throttler, &throttle->job, await_room);
    }
    return must_queue;
}

static void count_outcome(const struct tier_fetch *fetch)
{
    struct tier *tier = current_tier(fetch);
    tier->hits += fetch->found_count - fetch->found_before;
    tier->misses += fetch->page_count - fetch->found_count;
}

/* Returns true once another thread has the fetch, which may be gone by then. */
static bool proceed(struct tier_fetch *fetch)
{
    while (*fetch->next_tier && fetch->found_count < fetch->page_count) {
        struct tier *tier = *fetch->next_tier++;
        fetch->found_before = fetch->found_count;
        if (tier->operations->fetch(tier, fetch))
            return true;
        count_outcome(fetch);
    }
    return false;
}

bool tiers_fetch(struct tiers *tiers, struct tier_fetch *fetch)
{
    fetch->tiers = tiers;
    fetch->next_tier = tiers->chain;
    fetch->found_count = 0;
    for (unsigned place = 0; place < fetch->page_count; place++)
        fetch->pages[place].is_found = false;
    return proceed(fetch);
}

void tier_fetch_ended(struct tier_fetch *fetch)
{
    count_outcome(fetch);
    if (!proceed(fetch))
        fetch->done(fetch);
}

void tier_deliver(struct tier *tier, struct tier_fetch *fetch, unsigned place,
                  uint64_t loaded_wall_ns)
{
    fetch->pages[place].is_found = true;
    /* Another host's clock may be ahead, and ours may have been put back. */
    fetch->pages[place].loaded_wall_ns = min_u64(loaded_wall_ns, clock_wall_ns());
    fetch->found_count++;
    tier->read_bytes += bytes_in_unit(&fetch->name, tier->page_bytes, fetch->first_page + place);
}
