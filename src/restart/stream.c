#include "restart/stream.h"

#include <inttypes.h>

#include "base/log.h"
#include "base/slots.h"

static void carry_histogram(struct records *records, unsigned group, struct histogram *histogram)
{
    record_group(records, group);
    CARRY(records, 1, histogram->count);
    CARRY(records, 2, histogram->sum);
    for (unsigned i = 0; i < HISTOGRAM_BUCKETS; i++)
        CARRY(records, 3 + i, histogram->buckets[i]);
}

static void carry_tier_stats(struct records *records, unsigned group, struct tier_stats *tier)
{
    record_group(records, group);
    CARRY(records, 1, tier->hits);
    CARRY(records, 2, tier->misses);
    CARRY(records, 3, tier->read_bytes);
    CARRY(records, 4, tier->write_bytes);
    CARRY(records, 5, tier->drops);
    CARRY(records, 6, tier->rejections);
    CARRY(records, 7, tier->errors);
    CARRY(records, 8, tier->evictions);
    if (!records->is_untagged)
        CARRY(records, 9, tier->timeouts);
}

/* Takes three groups. */
static void carry_store_stats(struct records *records, unsigned group, struct store_stats *stats)
{
    record_group(records, group);
    CARRY(records, 1, stats->cache.evictions);
    CARRY(records, 2, stats->cache.rejections);
    CARRY(records, 3, stats->cache.expirations);
    CARRY(records, 4, stats->cache.invalidations);
    carry_tier_stats(records, group + 1, &stats->tiers[TIER_DISK]);
    carry_tier_stats(records, group + 2, &stats->tiers[TIER_SHARED]);
}

static void carry_counters(struct state *state)
{
    struct records *records = &state->records;
    struct counters *now = &state->fs->counters;
    struct stats_sample *base = &state->fs->control.stats_base;

    carry_histogram(records, 1, &now->load_ns);
    carry_histogram(records, 2, &now->write_ns);
    carry_histogram(records, 3, &base->load_ns);
    carry_histogram(records, 4, &base->write_ns);
    carry_store_stats(records, 5, &state->store_stats);
    carry_store_stats(records, 8, &base->store);
    record_group(records, 11);
    CARRY(records, 1, base->age_ns);
    for (unsigned i = 0; i < COUNTER_KINDS; i++) {
        CARRY(records, 2 + 2 * i, now->totals[i]);
        CARRY(records, 3 + 2 * i, base->totals[i]);
    }
}

/* Descriptors come last: if the new daemon gave up after that, its exit would flush each. */
int state_write(struct state *state)
{
    struct records *records = &state->records;

    tree_lock(&state->fs->tree);
    int error = store_write(state);
    tree_write(state);
    error = error ? error : pages_write(state);
    record_begin(records, RECORD_COUNTERS);
    carry_counters(state);
    error = error ? error : handles_write(state);
    requests_write(state);
    error = error ? error : retries_write(state);
    tree_unlock(&state->fs->tree);
    if (!error)
        record_begin(records, RECORD_END);
    return error ? error : records_flush(records);
}

static int counters_read(struct state *state)
{
    carry_counters(state);
    store_inherit_stats(state->fs->store, &state->store_stats);
    return state->pinned_bytes > state->size_bytes ? -ENOSPC : 0;
}

static int skip(struct state *state)
{
    (void)state;
    return 0;
}

static int read_records(struct state *state)
{
    static int (*const readers[RECORD_KINDS])(struct state *) = {
        [RECORD_STORE] = store_read,
        [RECORD_POLICY] = skip, /* what is left of a policy of another version */
        [RECORD_NODE] = node_read,
        [RECORD_PAGE_SET] = page_set_read,
        [RECORD_CONTENTS] = contents_read,
        [RECORD_FILE] = file_read_state,
        [RECORD_ATTRIBUTE] = attribute_read,
        [RECORD_DENTRY] = dentry_read,
        [RECORD_TREE] = tree_read,
        [RECORD_PAGE] = page_read,
        [RECORD_COUNTERS] = counters_read,
        [RECORD_HANDLE] = handle_read,
        [RECORD_LOCK_RANGE] = lock_range_read,
        [RECORD_RETAINING] = skip,
        [RECORD_REQUEST] = request_read,
        [RECORD_RETRY] = retry_read,
        [RECORD_SNAPSHOT] = snapshot_record_read,
    };
    int error = 0;

    for (unsigned kind; !error && (kind = record_next(&state->records)) != RECORD_END;)
        error = kind < RECORD_KINDS && readers[kind] ? readers[kind](state) : -EPROTO;
    return state->records.error ? state->records.error : error;
}

bool state_read(struct state *state)
{
    struct tree *tree = &state->fs->tree;
    uint32_t index = 0;

    tree_lock(tree);
    int error = read_records(state);
    for (struct node *node; !error && (node = slots_next(tree->ids, &index));)
        node_put(tree, node);
    if (!error)
        trim_review_budget(&state->fs->upkeep);
    tree_unlock(tree);
    if (error == -ENOSPC)
        log_error("size is less than the %" PRIu64 " MiB that are pinned; unpin some first",
                  (state->pinned_bytes + MIB - 1) / MIB);
    else if (error)
        log_error("cannot take the mount's state: %s", strerror(-error));
    return !error;
}
