/* Edits, and the operations that need nothing more: insert, exchange and discard. */
#include "edit.h"

#include "claim.h"
#include "expiry.h"
#include "maintenance.h"

#include <errno.h>

int edit_reserve(struct crema_cache *cache, struct shard *shard)
{
    struct table_array *old;
    int error = table_reserve(&shard->entries, &old);

    maintenance_retire_array(cache, old);
    return error;
}

int edit_begin(struct crema_cache *cache, struct edit *edit)
{
    struct shard *shard = edit->shard = shard_of(cache, edit->key.hash);

    for (;;) {
        pthread_mutex_lock(&shard->lock);
        edit->present = table_find(&shard->entries, &edit->key);
        if (!edit->fresh && !edit->present)
            return 0;
        edit->swapped = edit->may_swap && edit->present &&
                        edit->present->node.weight == edit->fresh->node.weight &&
                        entry_swap_values(cache, edit->present, edit->fresh);
        if (edit->swapped)
            return 0;
        if (!edit->present && !edit->reserved) {
            int error = edit_reserve(cache, shard);
            if (error) {
                pthread_mutex_unlock(&shard->lock);
                return error;
            }
            edit->reserved = true;
        }
        edit->has_position = write_buffer_reserve(&cache->writes, &edit->position);
        if (edit->has_position)
            return 0;
        pthread_mutex_unlock(&shard->lock);
        maintenance_make_room(cache, edit->claimed);
    }
}

void edit_apply(struct crema_cache *cache, struct edit *edit, enum crema_cause cause)
{
    struct entry *old = edit->present, *fresh = edit->fresh;

    if (cache->timed) {
        uint64_t now_ns = cache_now_ns(cache);
        bool expired = old && entry_expired(cache, old, now_ns);
        if (expired && cause != CREMA_CAUSE_SIZE)
            cause = CREMA_CAUSE_EXPIRED;
        if (fresh)
            expiry_on_write(cache, fresh, expired ? NULL : old, now_ns);
    }
    if (old) {
        table_replace(&edit->shard->entries, old, fresh);
    } else if (fresh) {
        table_add(&edit->shard->entries, fresh);
        edit->reserved = false;
    }
    edit->record = (struct write_record){old, fresh, cause, .follows = edit->follows};
    edit->urgent = (old ? old->node.weight : 0) != (fresh ? fresh->node.weight : 0);
}

void edit_end(struct crema_cache *cache, struct edit *edit)
{
    if (edit->reserved)
        table_unreserve(&edit->shard->entries);
    if (edit->has_position) {
        write_buffer_publish(&cache->writes, edit->position, edit->record);
        edit->urgent |= write_buffer_half_full(&cache->writes, edit->position);
    }
    pthread_mutex_unlock(&edit->shard->lock);
}

void edit_announce(struct crema_cache *cache, const struct edit *edit)
{
    if (edit->record.old)
        entry_announce_removal(cache, edit->record.old, edit->record.cause);
}

void edit_finish(struct crema_cache *cache, struct edit *edit)
{
    edit_end(cache, edit);
    edit_announce(cache, edit);
    if (edit->urgent)
        maintenance_after_write(cache);
}

void edit_overtake_load(struct edit *edit)
{
    struct table *loads = &edit->shard->loads;
    const struct entry *loading = loads->count > 0 ? table_find(loads, &edit->key) : NULL;

    if (loading)
        table_replace(loads, loading, NULL);
}

static int insert(struct crema_cache *cache, const void *key, size_t key_size, void *value,
                  bool follows)
{
    if (!value || key_size > CREMA_KEY_SIZE_MAX)
        return -EINVAL;

    /* Times live in the entry, and a victim stays in the table while on_delete has its value. */
    struct edit edit = {.key = make_key(cache, key, key_size),
                        .follows = follows,
                        .may_swap = !cache->timed && !cache->config.on_delete};
    edit.fresh = entry_create(cache, &edit.key, value);
    if (!edit.fresh)
        return -ENOMEM;

    int error = edit_begin(cache, &edit);
    if (error) {
        entry_free(cache, edit.fresh);
        return error;
    }
    edit_overtake_load(&edit);
    if (edit.swapped) {
        edit_end(cache, &edit);
        entry_announce_removal(cache, edit.fresh, CREMA_CAUSE_REPLACED);
        maintenance_after_swap(cache, edit.fresh);
    } else {
        edit_apply(cache, &edit, CREMA_CAUSE_REPLACED);
        edit_finish(cache, &edit);
    }
    return 0;
}

int crema_insert(struct crema_cache *cache, const void *key, size_t key_size, void *value)
{
    return insert(cache, key, key_size, value, false);
}

int crema_insert_next(struct crema_cache *cache, const void *key, size_t key_size, void *value)
{
    return insert(cache, key, key_size, value, true);
}

int crema_exchange(struct crema_cache *cache, const void *key, size_t key_size,
                   const void *expected, void *value)
{
    if (!value || key_size > CREMA_KEY_SIZE_MAX)
        return -EINVAL;

    struct edit edit = {.key = make_key(cache, key, key_size)};
    struct entry *fresh = entry_create(cache, &edit.key, value);
    if (!fresh)
        return -ENOMEM;

    edit_begin(cache, &edit);
    struct entry *old = edit.present;
    int error = 0;
    if (!old || old->value != expected ||
        (cache->timed && entry_expired(cache, old, cache_now_ns(cache))))
        error = -ENOENT;
    else if (old->node.weight != fresh->node.weight)
        error = -EINVAL;
    if (error) {
        entry_free(cache, fresh);
    } else {
        edit.fresh = fresh;
        edit_apply(cache, &edit, CREMA_CAUSE_REPLACED);
        edit.record.keeps_place = true;
    }
    edit_finish(cache, &edit);
    return error;
}

void crema_discard(struct crema_cache *cache, const void *key, size_t key_size)
{
    struct edit edit = {.key = make_key(cache, key, key_size)};

    edit_begin(cache, &edit);
    struct claim *claim = claim_find(edit.shard, &edit.key);
    if (claim)
        claim->discarded = true;
    edit_overtake_load(&edit);
    edit_apply(cache, &edit, CREMA_CAUSE_EXPLICIT);
    edit_finish(cache, &edit);
}
