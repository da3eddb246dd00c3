/*
 * The chain of tiers. A fetch visits each in turn, and every other call goes to all that have a use
 * for it.
 *
 * Offers and publications cannot wait, so a stream that is faster than a tier would lose most of
 * its pages. The chain therefore holds back a large fetch that must go on to the backing, for as
 * long as a tier is behind. A tier that does not catch up soon is waited for no more until it has.
 */
#include <errno.h>
#include <sodium.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/disk/disk.h"
#include "tier/naming.h"
#include "tier/shared/shared.h"

#define MIN_HELD_BYTES (64 * KIB)
#define LONGEST_HOLD_NS (500 * MILLISECOND_NS)

struct tiers {
    struct tier *each[TIER_KINDS];      /* NULL where not set */
    struct tier *chain[TIER_KINDS + 1]; /* those that are set, then NULL */
    uint64_t page_bytes;
    bool is_on_fuse;
    struct naming naming;
    struct workers *pacer;
};

static int create_each(struct tiers *tiers, const struct tiers_config *config,
                       struct backing *backing)
{
    tiers->page_bytes = config->page_bytes;
    tiers->is_on_fuse = backing->mount.is_fuse;
    naming_init(&tiers->naming, backing, config->page_bytes);
    int error = 0;
    /* The disk comes last, so that no folder is made for a mount that is then refused. */
    if (config->shared_servers)
        error = shared_create(config, backing, &tiers->naming, &tiers->each[TIER_SHARED]);
    if (!error && config->disk_path)
        error = disk_create(config, &tiers->naming, &tiers->each[TIER_DISK]);
    if (!error && config->shared_servers && !config->shared_name && tiers->naming.is_host_bound)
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
    if (!created || !(created->pacer = workers_create("crema-pace", 1))) {
        free(created);
        return tier_refuse_for_memory();
    }
    int error = create_each(created, config, backing);
    for (unsigned kind = 0, length = 0; kind < TIER_KINDS; kind++)
        if (created->each[kind])
            created->chain[length++] = created->each[kind];
    if (error) {
        tiers_destroy(created);
        return error;
    }
    for (struct tier **tier = created->chain; *tier; tier++)
        if ((*tier)->operations->start)
            (*tier)->operations->start(*tier);
    *tiers = created;
    return 0;
}

int tier_refuse_for_memory(void)
{
    log_error("cannot start the tiers: out of memory or threads");
    return -ENOMEM;
}

void tiers_announce_stop(struct tiers *tiers)
{
    for (struct tier **tier = tiers->chain; *tier; tier++)
        if ((*tier)->operations->announce_stop)
            (*tier)->operations->announce_stop(*tier);
}

bool tiers_drain(struct tiers *tiers, uint64_t deadline_ns)
{
    bool is_drained = true;
    for (struct tier **tier = tiers->chain; *tier; tier++)
        is_drained &= (*tier)->operations->drain(*tier, deadline_ns);
    return workers_drain(tiers->pacer, deadline_ns) && is_drained;
}

void tiers_destroy(struct tiers *tiers)
{
    if (!tiers)
        return;
    tiers_drain(tiers, clock_now_ns() + FOREVER_NS);
    workers_destroy(tiers->pacer);
    for (struct tier **tier = tiers->chain; *tier; tier++)
        (*tier)->operations->destroy(*tier);
    sodium_memzero(&tiers->naming, sizeof(tiers->naming));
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
    };
    tier->operations->get_stats(tier, stats);
}

void tiers_name(const struct tiers *tiers, const char *path, size_t path_bytes,
                const struct status *status, struct tier_name *name)
{
    naming_name(&tiers->naming, path, path_bytes, status, name);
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
    return disk ? disk->operations->count_pages(disk, name) : 0;
}

void tiers_offer(struct tiers *tiers, const struct tier_offer *offer)
{
    for (struct tier **tier = tiers->chain; *tier; tier++)
        if ((*tier)->operations->offer)
            (*tier)->operations->offer(*tier, offer);
}

bool tiers_save(struct tiers *tiers, const struct tier_offer *offer, uint64_t deadline_ns)
{
    bool may_go_on = false;
    for (struct tier **tier = tiers->chain; *tier; tier++)
        if ((*tier)->operations->save)
            may_go_on |= (*tier)->operations->save(*tier, offer, deadline_ns);
    return may_go_on;
}

bool tiers_publish(struct tiers *tiers, struct tier_publication *publication)
{
    for (struct tier **tier = tiers->chain; *tier; tier++)
        if ((*tier)->operations->publish && (*tier)->operations->publish(*tier, publication))
            return true;
    return false;
}

static bool is_worth_waiting_for(struct tier *tier)
{
    if (!tier->operations->await_room(tier, 0))
        return !tier->is_stuck;
    tier->is_stuck = false;
    return false;
}

static void hold(struct job *job)
{
    struct tier_fetch *fetch = container_of(job, struct tier_fetch, job);
    for (struct tier **tier = fetch->tiers->chain; *tier; tier++)
        if (!(*tier)->is_stuck)
            (*tier)->is_stuck =
                !(*tier)->operations->await_room(*tier, fetch->held_since_ns + LONGEST_HOLD_NS);
    fetch->done(fetch);
}

static bool hold_if_behind(struct tier_fetch *fetch)
{
    struct tiers *tiers = fetch->tiers;
    if ((fetch->page_count - fetch->found_count) * tiers->page_bytes < MIN_HELD_BYTES)
        return false;
    for (struct tier **tier = tiers->chain; *tier; tier++) {
        if (is_worth_waiting_for(*tier)) {
            fetch->held_since_ns = clock_now_ns();
            workers_submit(tiers->pacer, &fetch->job, hold);
            return true;
        }
    }
    return false;
}

static void count_outcome(const struct tier_fetch *fetch)
{
    struct tier *tier = tier_at_work(fetch);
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
    return hold_if_behind(fetch);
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
