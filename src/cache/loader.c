/*
 * A load's life. Its entry and that entry's room in the table are allocated when it starts, so that
 * finishing cannot fail. Until then the entry stands in the shard's table of loads, where later
 * callers find and join it. A change to the key takes it out of there, which marks it overtaken.
 */
#include "loader.h"

#include "edit.h"
#include "expiry.h"
#include "loader_pool.h"
#include "maintenance.h"

#include <errno.h>
#include <stdlib.h>

static int reserve_both_tables(struct crema_cache *cache, struct shard *shard)
{
    struct table_array *old;
    int error = table_reserve(&shard->loads, &old);

    free(old);
    if (error)
        return error;
    error = edit_reserve(cache, shard);
    if (error)
        table_unreserve(&shard->loads);
    return error;
}

/* Needs the shard's lock. Returns NULL without memory. */
static struct crema_load *start_load(struct crema_cache *cache, struct shard *shard,
                                     const struct key *key)
{
    struct crema_load *load = malloc(sizeof *load);
    struct entry *entry = entry_create(cache, key, NULL);

    if (!load || !entry || reserve_both_tables(cache, shard) != 0) {
        entry_free(cache, entry);
        free(load);
        return NULL;
    }
    *load = (struct crema_load){.cache = cache, .entry = entry, .started_ns = cache_now_ns(cache)};
    entry->value = load;
    table_add(&shard->loads, entry);
    loader_pool_load_began(cache->loader_pool);
    return load;
}

int load_join(struct crema_cache *cache, const struct key *key, struct waiter *waiter,
              struct crema_load **started)
{
    struct shard *shard = shard_of(cache, key->hash);

    *started = NULL;
    pthread_mutex_lock(&shard->lock);
    /* A load may have finished since the caller missed. */
    struct entry *entry = table_find(&shard->entries, key);
    if (entry && !entry_expired(cache, entry, expiry_now_ns(cache))) {
        struct crema_handle *handle = entry_hold(entry);
        pthread_mutex_unlock(&shard->lock);
        waiter->done(waiter->argument, 0, handle);
        return 0;
    }

    const struct entry *loading = table_find(&shard->loads, key);
    if (!loading)
        *started = start_load(cache, shard, key);
    struct crema_load *load = loading ? loading->value : *started;
    if (load) {
        waiter->next = load->waiters;
        load->waiters = waiter;
    }
    pthread_mutex_unlock(&shard->lock);
    return load ? 0 : -ENOMEM;
}

void loader_refresh(struct crema_cache *cache, struct entry *entry)
{
    /* The flag only keeps other readers away from the lock. */
    if (atomic_load(&entry->refreshing) || atomic_exchange(&entry->refreshing, true))
        return;

    struct key key = entry_key(entry);
    struct shard *shard = shard_of(cache, key.hash);
    struct crema_load *load = NULL;

    pthread_mutex_lock(&shard->lock);
    if (table_find(&shard->entries, &key) == entry && !table_find(&shard->loads, &key))
        load = start_load(cache, shard, &key);
    if (load)
        load->old = entry_reference(entry);
    pthread_mutex_unlock(&shard->lock);

    if (load)
        loader_pool_submit(cache->loader_pool, load);
    else
        atomic_store(&entry->refreshing, false);
}

const void *crema_load_key(const struct crema_load *load, size_t *key_size)
{
    *key_size = load->entry->key_size;
    return load->entry->key;
}

void *crema_load_old_value(const struct crema_load *load)
{
    return load->old ? load->old->value : NULL;
}

/* Calls the waiters in the order in which they came. */
static void tell_waiters(struct waiter *newest, int error, struct entry *entry)
{
    struct waiter *oldest = NULL, *next;

    for (; newest; newest = next) {
        next = newest->next;
        newest->next = oldest;
        oldest = newest;
    }
    for (; oldest; oldest = next) {
        next = oldest->next;
        oldest->done(oldest->argument, error, error ? NULL : entry_hold(entry));
    }
}

/* Ends the load in its shard, after which nobody joins it. Returns false if it was overtaken. */
static bool install(struct crema_load *load, struct edit *edit, int error, void *value)
{
    struct crema_cache *cache = load->cache;

    edit_begin(cache, edit);
    bool current = table_find(&edit->shard->loads, &edit->key) == load->entry;
    if (current)
        table_replace(&edit->shard->loads, load->entry, NULL);
    load->entry->value = value;
    if (current && !error)
        edit_apply(cache, edit, CREMA_CAUSE_REPLACED);
    else if (current && error == -ENOENT && load->old)
        edit_apply(cache, edit, CREMA_CAUSE_EXPLICIT);
    edit_end(cache, edit);
    return current;
}

void crema_load_finish(struct crema_load *load, int error, void *value)
{
    struct crema_cache *cache = load->cache;
    struct entry *entry = load->entry;
    struct edit edit = {.key = entry_key(entry), .reserved = true};
    int64_t elapsed_ns = (int64_t)(cache_now_ns(cache) - load->started_ns);

    error = error > 0 ? -error : error;
    if (!error && !value)
        error = -ENOENT;
    loader_pool_count(cache->loader_pool, !error, elapsed_ns > 0 ? (uint64_t)elapsed_ns : 0);
    if (!error) {
        entry_weigh(cache, entry, value);
        /* Referenced for the waiters' sake: it may be evicted as soon as it is in the table. */
        edit.fresh = entry_reference(entry);
    }
    bool current = install(load, &edit, error, value);
    if (load->old) {
        atomic_store(&load->old->refreshing, false);
        entry_unreference(cache, load->old);
    }
    tell_waiters(load->waiters, error, entry);
    free(load);

    edit_announce(cache, &edit);
    if (!error && !current)
        entry_drop_unseen(cache, entry);
    if (error)
        entry_free(cache, entry);
    else
        entry_unreference(cache, entry);
    if (edit.urgent)
        maintenance_after_write(cache);
    loader_pool_load_ended(cache->loader_pool);
}
