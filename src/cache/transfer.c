/* Export and import. The cache has no other user, so entries skip its buffers and locks. */
#include "edit.h"
#include "expiry.h"
#include "maintenance.h"

#include <crema/transfer.h>
#include <errno.h>

enum {
    BATCH_ENTRIES = 32
};

int crema_export_policy(struct crema_cache *cache, crema_copy_fn *write, void *context)
{
    struct maintenance *state = &cache->maintenance;

    crema_maintain(cache);
    pthread_mutex_lock(&state->lock);
    uint64_t entries = state->entries;
    int error = write(context, &entries, sizeof entries);
    if (!error)
        error = policy_copy(state->policy, write, context);
    pthread_mutex_unlock(&state->lock);
    return error;
}

/* A table that grew step by step would visit each entry several times. */
static void presize_tables(struct crema_cache *cache, uint64_t entries)
{
    for (struct shard *shard = cache->shards; shard < cache->shards + SHARD_COUNT; shard++) {
        pthread_mutex_lock(&shard->lock);
        maintenance_retire_array(cache, table_presize(&shard->entries, entries / SHARD_COUNT));
        pthread_mutex_unlock(&shard->lock);
    }
}

int crema_import_policy(struct crema_cache *cache, crema_copy_fn *read, void *context)
{
    struct maintenance *state = &cache->maintenance;
    uint64_t entries;

    int error = read(context, &entries, sizeof entries);
    if (error)
        return error;
    pthread_mutex_lock(&state->lock);
    presize_tables(cache, entries < state->maximum ? entries : state->maximum);
    error = policy_copy(state->policy, read, context);
    pthread_mutex_unlock(&state->lock);
    return error;
}

int crema_export(struct crema_cache *cache,
                 int (*visit)(void *context, const struct crema_entry_state *entry), void *context)
{
    struct maintenance *state = &cache->maintenance;
    uint64_t now_ns = expiry_now_ns(cache);
    int result = 0;

    crema_maintain(cache);
    pthread_mutex_lock(&state->lock);
    for (struct policy_node *node = NULL; !result && (node = policy_next(state->policy, node));) {
        struct entry *entry = container_of(node, struct entry, node);
        struct crema_entry_state exported = {sizeof exported, entry->key, entry->key_size,
                                             entry->value, .usage = policy_usage(node)};
        expiry_get_times(cache, entry, now_ns, &exported.age_ns, &exported.remaining_ns);
        result = visit(context, &exported);
    }
    pthread_mutex_unlock(&state->lock);
    return result;
}

static int add_to_table(struct crema_cache *cache, struct entry *entry)
{
    struct key key = entry_key(entry);
    struct shard *shard = shard_of(cache, key.hash);

    int error = table_find(&shard->entries, &key) ? -EEXIST : edit_reserve(cache, shard);
    if (!error)
        table_add(&shard->entries, entry);
    return error;
}

static int create_entry(struct crema_cache *cache, const struct crema_entry_state *state,
                        struct entry **entry)
{
    if (state->struct_size < sizeof *state || !state->value || state->key_size > CREMA_KEY_SIZE_MAX)
        return -EINVAL;
    struct key key = make_key(cache, state->key, state->key_size);
    table_prefetch(&shard_of(cache, key.hash)->entries, key.hash);
    if (!(*entry = entry_create(cache, &key, state->value)))
        return -ENOMEM;
    if (cache->timed)
        expiry_set_times(cache, *entry, cache_now_ns(cache), state->age_ns, state->remaining_ns);
    return 0;
}

/* All are made before any is added, so that their misses in the table overlap. */
static int import_batch(struct crema_cache *cache, const struct crema_entry_state *const *states,
                        size_t count, size_t *imported)
{
    struct entry *entries[BATCH_ENTRIES];
    size_t made = 0, added = 0;
    int error = 0, add_error = 0;

    while (made < count && !(error = create_entry(cache, states[made], &entries[made])))
        made++;
    for (; added < made && !(add_error = add_to_table(cache, entries[added])); added++) {
        policy_restore(cache->maintenance.policy, &entries[added]->node, states[added]->usage);
        maintenance_track(cache, entries[added]);
    }
    *imported += added;
    while (added < made)
        entry_free(cache, entries[added++]);
    return add_error ? add_error : error;
}

int crema_import(struct crema_cache *cache, const struct crema_entry_state *const *entries,
                 size_t count, size_t *imported)
{
    int error = 0;

    pthread_mutex_lock(&cache->maintenance.lock);
    for (*imported = 0; !error && *imported < count;) {
        size_t left = count - *imported;
        error = import_batch(cache, entries + *imported,
                             left < BATCH_ENTRIES ? left : BATCH_ENTRIES, imported);
    }
    pthread_mutex_unlock(&cache->maintenance.lock);
    return error;
}
