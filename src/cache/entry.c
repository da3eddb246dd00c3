/* An entry's life, from allocation to the release of its value. */
#include "core.h"

#include <stdlib.h>

static uint32_t own_references(const struct crema_cache *cache)
{
    return cache->config.on_removal ? 2 : 1;
}

struct entry *entry_create(const struct crema_cache *cache, const struct key *key, void *value)
{
    const struct crema_config *config = &cache->config;
    size_t size = cache->entry_prefix_bytes + sizeof(struct entry) + key->size;
    char *memory =
        config->allocate_entry ? config->allocate_entry(config->context, size) : malloc(size);
    if (!memory)
        return NULL;

    struct entry *entry = (struct entry *)(memory + cache->entry_prefix_bytes);
    entry->node = (struct policy_node){.hash = key->hash, .weight = 1};
    atomic_init(&entry->value, value);
    atomic_init(&entry->references, own_references(cache));
    entry->key_size = (uint16_t)key->size;
    entry->in_policy = false;
    atomic_init(&entry->refreshing, false);
    if (key->size > 0)
        memcpy(entry->key, key->bytes, key->size);
    if (value)
        entry_weigh(cache, entry, value);
    return entry;
}

void entry_weigh(const struct crema_cache *cache, struct entry *entry, const void *value)
{
    const struct crema_config *config = &cache->config;

    if (config->weigh) {
        uint32_t weight = config->weigh(config->context, entry->key, entry->key_size, value);
        entry->node.weight = weight > 0 ? weight : 1;
    }
}

bool entry_swap_values(const struct crema_cache *cache, struct entry *present, struct entry *unseen)
{
    uint32_t unheld = own_references(cache);

    if (!atomic_compare_exchange_strong(&present->references, &unheld, unheld + ENTRY_SWAPPING))
        return false;
    atomic_init(&unseen->value, atomic_exchange(&present->value, unseen->value));
    present->references -= ENTRY_SWAPPING;
    return true;
}

struct crema_handle *entry_hold_found(struct crema_cache *cache, struct entry *entry)
{
    if (entry->references++ >= ENTRY_SWAPPING) {
        pthread_mutex_t *lock = &shard_of(cache, entry->node.hash)->lock;
        pthread_mutex_lock(lock); /* waits for the swap to end */
        pthread_mutex_unlock(lock);
    }
    return (struct crema_handle *)entry;
}

void entry_free(const struct crema_cache *cache, struct entry *entry)
{
    const struct crema_config *config = &cache->config;

    if (entry && config->free_entry)
        config->free_entry(config->context, (char *)entry - cache->entry_prefix_bytes);
    else if (entry)
        free((char *)entry - cache->entry_prefix_bytes);
}

void entry_destroy(const struct crema_cache *cache, struct entry *entry)
{
    if (cache->config.release)
        cache->config.release(cache->config.context, entry->value);
    entry_free(cache, entry);
}

void entry_unreference(const struct crema_cache *cache, struct entry *entry)
{
    /* Orders every holder's use of the value before its release. A sole holder need not write. */
    if (atomic_load_explicit(&entry->references, memory_order_acquire) == 1 ||
        atomic_fetch_sub_explicit(&entry->references, 1, memory_order_acq_rel) == 1)
        entry_destroy(cache, entry);
}

void entry_announce_removal(const struct crema_cache *cache, struct entry *entry,
                            enum crema_cause cause)
{
    const struct crema_config *config = &cache->config;

    if (!config->on_removal)
        return;
    config->on_removal(config->context, entry->key, entry->key_size, entry->value, cause);
    entry_unreference(cache, entry);
}

void entry_drop_unseen(const struct crema_cache *cache, struct entry *entry)
{
    entry_announce_removal(cache, entry, CREMA_CAUSE_EXPLICIT);
    // NOLINTNEXTLINE(clang-analyzer-unix.Malloc): the listener had a reference of its own
    entry_unreference(cache, entry);
}
