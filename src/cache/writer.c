/*
 * Changes that go through the writer hook: write, put, invalidate and eviction with on_delete.
 * Each claims its keys, calls the hook with no lock held, and edits the table as it ends the claim.
 */
#include "writer.h"

#include "edit.h"
#include "expiry.h"
#include "maintenance.h"

#include <errno.h>
#include <stdlib.h>

/* One key's way through a hook. */
struct step {
    struct claim claim;
    struct edit edit;
    struct entry *discarded; /* taken from the caller, but never to be seen in the table */
};

static struct step make_step(struct key key)
{
    return (struct step){.claim.key = key, .edit = {.key = key, .claimed = true}};
}

static int call_delete(const struct crema_cache *cache, const struct key *key, void *value,
                       enum crema_cause cause)
{
    return cache->config.on_delete(cache->config.context, key->bytes, key->size, value, cause);
}

/* Claims a victim's key, or disposes of the victim otherwise and returns false. */
static bool claim_victim(struct crema_cache *cache, struct claim *claim, struct victim victim)
{
    struct shard *shard = shard_of(cache, claim->key.hash);
    struct entry *replaced = victim.entry;
    bool claimed = false;

    pthread_mutex_lock(&shard->lock);
    if (table_find(&shard->entries, &claim->key) == victim.entry) {
        struct claim *other = claim_find(shard, &claim->key);
        claimed = !other;
        replaced = other ? other->victim.entry : NULL;
        if (other)
            other->victim = victim;
        else
            claim_begin(shard, claim);
    }
    pthread_mutex_unlock(&shard->lock);
    if (replaced)
        entry_unreference(cache, replaced);
    return claimed;
}

void writer_evict(struct crema_cache *cache, struct victim victim)
{
    while (victim.entry) {
        struct step step = make_step(entry_key(victim.entry));
        if (!claim_victim(cache, &step.claim, victim))
            return;
        call_delete(cache, &step.claim.key, victim.entry->value, victim.cause);
        edit_begin(cache, &step.edit);
        if (step.edit.present == victim.entry)
            edit_apply(cache, &step.edit, victim.cause);
        claim_end(step.edit.shard, &step.claim);
        edit_end(cache, &step.edit);
        edit_announce(cache, &step.edit);
        entry_unreference(cache, victim.entry);
        victim = step.claim.victim;
    }
}

/* Ends a claim and leaves the key as it is. */
static void abandon(struct crema_cache *cache, struct step *step)
{
    struct shard *shard = shard_of(cache, step->claim.key.hash);

    pthread_mutex_lock(&shard->lock);
    if (step->edit.reserved)
        table_unreserve(&shard->entries);
    claim_end(shard, &step->claim);
    pthread_mutex_unlock(&shard->lock);
}

/* Ends a claim and gives the key its fresh entry, or none. */
static void commit(struct crema_cache *cache, struct step *step)
{
    struct edit *edit = &step->edit;

    edit_begin(cache, edit);
    if (step->claim.discarded) {
        step->discarded = edit->fresh;
        edit->fresh = NULL;
    }
    edit_overtake_load(edit);
    edit_apply(cache, edit, edit->fresh ? CREMA_CAUSE_REPLACED : CREMA_CAUSE_EXPLICIT);
    claim_end(edit->shard, &step->claim);
    edit_end(cache, edit);
}

/* Runs the callbacks that had to wait until no claim was held. */
static void settle(struct crema_cache *cache, const struct step *steps, size_t count)
{
    bool urgent = false;

    for (const struct step *step = steps; step < steps + count; step++) {
        edit_announce(cache, &step->edit);
        if (step->discarded)
            entry_drop_unseen(cache, step->discarded);
        writer_evict(cache, step->claim.victim);
        urgent |= step->edit.urgent || step->claim.victim.entry;
    }
    if (urgent)
        maintenance_after_write(cache);
}

int crema_invalidate(struct crema_cache *cache, const void *key, size_t key_size)
{
    struct step step = make_step(make_key(cache, key, key_size));
    struct shard *shard = shard_of(cache, step.claim.key.hash);
    int error = 0;

    pthread_mutex_lock(&shard->lock);
    claim_begin(shard, &step.claim);
    struct entry *held = table_find(&shard->entries, &step.claim.key);
    if (held)
        entry_reference(held);
    pthread_mutex_unlock(&shard->lock);

    if (cache->config.on_delete) {
        bool live = held && !entry_expired(cache, held, expiry_now_ns(cache));
        error =
            call_delete(cache, &step.claim.key, live ? held->value : NULL, CREMA_CAUSE_EXPLICIT);
    }
    if (error < 0)
        abandon(cache, &step);
    else
        commit(cache, &step);
    if (held)
        entry_unreference(cache, held);
    settle(cache, &step, 1);
    return error < 0 ? error : 0;
}

/* A write, with everything that it needs allocated before the hook is called. */
struct batch {
    const struct crema_change *changes;
    size_t count;
    struct step *steps;   /* in the order of the changes */
    struct step **sorted; /* in the order of claiming */
    size_t prepared, claimed;
};

static size_t shard_number(const struct step *step)
{
    return step->claim.key.hash % SHARD_COUNT;
}

/* By shard, and by key within each. A shard gets few keys, so those are sorted by insertion. */
static int sort_steps(struct batch *batch)
{
    size_t starts[SHARD_COUNT + 1] = {0}, placed[SHARD_COUNT] = {0};

    for (size_t i = 0; i < batch->count; i++)
        starts[shard_number(&batch->steps[i]) + 1]++;
    for (size_t shard = 0; shard < SHARD_COUNT; shard++)
        starts[shard + 1] += starts[shard];
    for (struct step *step = batch->steps; step < batch->steps + batch->count; step++) {
        struct step **run = batch->sorted + starts[shard_number(step)];
        size_t at = placed[shard_number(step)]++;
        int order = -1;
        for (; at > 0 && (order = key_compare(&run[at - 1]->claim.key, &step->claim.key)) > 0; at--)
            run[at] = run[at - 1];
        run[at] = step;
        if (order == 0)
            return -EINVAL;
    }
    return 0;
}

static int prepare(struct crema_cache *cache, struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++) {
        const struct crema_change *change = &batch->changes[i];
        struct step *step = &batch->steps[i];
        if (change->key_size > CREMA_KEY_SIZE_MAX)
            return -EINVAL;
        *step = make_step(make_key(cache, change->key, change->key_size));
        batch->prepared++;
        if (!change->value)
            continue;
        step->edit.fresh = entry_create(cache, &step->claim.key, change->value);
        if (!step->edit.fresh)
            return -ENOMEM;
    }
    return sort_steps(batch);
}

/* Claims the batch's next key, and those after it that are in the same shard. */
static int claim_shard(struct crema_cache *cache, struct batch *batch)
{
    size_t number = shard_number(batch->sorted[batch->claimed]);
    struct shard *shard = &cache->shards[number];
    int error = 0;

    pthread_mutex_lock(&shard->lock);
    do {
        struct step *step = batch->sorted[batch->claimed++];
        claim_begin(shard, &step->claim);
        /* Even a key that is present needs room: it may be evicted while the hook runs. */
        if (step->edit.fresh) {
            error = edit_reserve(cache, shard);
            step->edit.reserved = !error;
        }
    } while (!error && batch->claimed < batch->count &&
             shard_number(batch->sorted[batch->claimed]) == number);
    pthread_mutex_unlock(&shard->lock);
    return error;
}

/* A commit would wait for its bucket and then for its old entry. Here those waits overlap. */
static void prefetch_entries(struct crema_cache *cache, const struct batch *batch)
{
    const struct step *end = batch->steps + batch->claimed;
    struct seat *seat = batch->claimed > 1 ? readers_enter(&cache->readers) : NULL;
    if (!seat)
        return;

    for (const struct step *step = batch->steps; step < end; step++) {
        uint64_t hash = step->claim.key.hash;
        table_prefetch(&shard_of(cache, hash)->entries, hash);
        __builtin_prefetch(step->edit.fresh);
    }
    for (const struct step *step = batch->steps; step < end; step++) {
        uint64_t hash = step->claim.key.hash;
        const struct entry *old = table_guess(&shard_of(cache, hash)->entries, hash);
        if (old) {
            __builtin_prefetch(old);
            __builtin_prefetch(old->key + sizeof(uint64_t));
        }
    }
    seat_leave(seat);
}

static ssize_t write_batch(struct crema_cache *cache, struct batch *batch, void *argument)
{
    const struct crema_config *config = &cache->config;
    ssize_t all = (ssize_t)batch->count;
    ssize_t taken = prepare(cache, batch);

    while (taken == 0 && batch->claimed < batch->count)
        taken = claim_shard(cache, batch);
    if (taken == 0 && config->on_write)
        taken = config->on_write(config->context, batch->changes, batch->count, argument);
    else if (taken == 0)
        taken = all;

    for (size_t i = taken < 0 ? 0 : (size_t)taken; i < batch->prepared; i++) {
        entry_free(cache, batch->steps[i].edit.fresh);
        batch->steps[i].edit.fresh = NULL;
    }
    prefetch_entries(cache, batch);
    for (size_t i = 0; i < batch->claimed; i++) {
        if (taken < 0)
            abandon(cache, batch->sorted[i]);
        else
            commit(cache, &batch->steps[i]);
    }
    settle(cache, batch->steps, batch->prepared);
    return taken < all ? taken : all;
}

ssize_t crema_write(struct crema_cache *cache, const struct crema_change *changes, size_t count,
                    void *argument)
{
    struct batch batch = {.changes = changes, .count = count};

    if (count == 0)
        return 0;
    if (count > CREMA_BATCH_MAX)
        return -E2BIG;
    if (count == 1) {
        struct step step, *sorted;
        batch.steps = &step;
        batch.sorted = &sorted;
        return write_batch(cache, &batch, argument);
    }
    batch.steps = malloc(count * (sizeof(struct step) + sizeof(struct step *)));
    if (!batch.steps)
        return -ENOMEM;
    batch.sorted = (struct step **)(batch.steps + count);
    ssize_t taken = write_batch(cache, &batch, argument);
    free(batch.steps);
    return taken;
}

int crema_put(struct crema_cache *cache, const void *key, size_t key_size, void *value)
{
    /* Without hooks there is nothing to be atomic with. */
    if (value && !cache->config.on_write && !cache->config.on_delete)
        return crema_insert(cache, key, key_size, value);

    ssize_t taken = crema_write(cache, &(struct crema_change){key, key_size, value}, 1, NULL);
    if (taken < 0)
        return (int)taken;
    return taken == 1 ? 0 : -EIO;
}
