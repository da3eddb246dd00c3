/*
 * The maintenance pass: applies the buffered reads and writes to the policy and the wheel, expires,
 * evicts, and reclaims. There is no thread for it. Callers run it in passing, under a try-lock.
 *
 * A pass calls no hook or listener under the lock. It gathers a bounded harvest, and deals with
 * that after unlocking.
 */
#include "maintenance.h"

#include "expiry.h"
#include "writer.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>

enum {
    HARVEST_VICTIMS = 64,
    PASSES_PER_SWEEP = 1024,
    FAVOUR_PASSES =
        4, /* passes that a thread runs for others before it goes on with its own work */

    /* Both buffers of values past the maximum are kept to a small share of the entries. */
    ENTRIES_PER_BUFFERED_WRITE = 128,
    ENTRIES_PER_RETIRED = 64,
    RETIRED_LIMIT_MIN = 8,

    /* Long enough for a preempted reader to run again. One that takes longer is blocked. */
    READER_PATIENCE_NS = 50 * 1000 * 1000,
    READER_POLL_NS = 20 * 1000,
};

struct harvest {
    struct victim victims[HARVEST_VICTIMS];
    size_t victim_count;
    struct retired *entries, *arrays; /* lists that no reader can see any more */
};

static uint64_t present_epoch(const struct crema_cache *cache)
{
    return atomic_load_explicit(&cache->readers.epoch, memory_order_relaxed);
}

static void retire(struct crema_cache *cache, struct entry *entry)
{
    retired_push(&cache->maintenance.retired_entries, &entry->retired, present_epoch(cache));
}

void maintenance_track(struct crema_cache *cache, struct entry *entry)
{
    entry->in_policy = true;
    cache->maintenance.entries++;
    if (cache->expires)
        wheel_schedule(&cache->maintenance.wheel, entry_timer(entry));
}

static void untrack(struct crema_cache *cache, struct entry *entry)
{
    entry->in_policy = false;
    cache->maintenance.entries--;
    if (cache->expires)
        wheel_cancel(entry_timer(entry));
}

static void apply_write(struct crema_cache *cache, const struct write_record *record)
{
    struct maintenance *state = &cache->maintenance;
    struct entry *old = record->old, *fresh = record->fresh;
    /* Otherwise it became a victim while its record was on the way, and was counted then. */
    bool old_in_policy = old && old->in_policy;

    if (old_in_policy && record->keeps_place) {
        policy_exchange(&old->node, &fresh->node);
    } else if (old_in_policy && fresh) {
        policy_replace(state->policy, &old->node, &fresh->node);
    } else if (old_in_policy) {
        policy_remove(state->policy, &old->node);
    } else if (fresh) {
        policy_add(state->policy, &fresh->node);
        if (record->follows)
            policy_follow(state->policy, &fresh->node);
        count_alone(&state->traffic.additions, 1);
    }
    if (old_in_policy) {
        untrack(cache, old);
        state->expirations += record->cause == CREMA_CAUSE_EXPIRED;
    }
    if (fresh)
        maintenance_track(cache, fresh);
    if (old) {
        state->invalidations += record->cause == CREMA_CAUSE_EXPLICIT;
        retire(cache, old);
    }
}

static size_t apply_writes(struct crema_cache *cache)
{
    struct write_record records[WRITE_BUFFER_SLOTS];
    size_t count = write_buffer_take(&cache->writes, records);

    for (size_t i = 0; i < count; i++)
        apply_write(cache, &records[i]);
    return count;
}

/* Needs no read section, as only the holder of the maintenance lock retires anything. */
static void apply_read(struct crema_cache *cache, uint64_t hash)
{
    struct entry *entry = table_find_hash(&shard_of(cache, hash)->entries, hash);

    if (entry && !entry->in_policy)
        apply_writes(cache);
    if (!entry || !entry->in_policy)
        return;
    policy_touch(cache->maintenance.policy, &entry->node);
    if (cache->config.lifetime_ns) {
        wheel_cancel(entry_timer(entry));
        wheel_schedule(&cache->maintenance.wheel, entry_timer(entry));
    }
}

static void apply_reads(struct crema_cache *cache)
{
    uint64_t hashes[READ_BUFFER_SLOTS];

    for (struct seat *seat = atomic_load(&cache->readers.first_open); seat;
         seat = seat->next_open) {
        size_t count = read_buffer_take(&seat->buffer, hashes);
        for (size_t i = 0; i < count; i++)
            apply_read(cache, hashes[i]);
    }
}

/* Takes an entry that has left the policy. Returns false if an edit removed it first. */
static bool take_victim(struct crema_cache *cache, struct harvest *harvest, struct victim victim)
{
    struct entry *entry = victim.entry;
    struct key key = entry_key(entry);
    struct shard *shard = shard_of(cache, key.hash);
    bool hooked = cache->config.on_delete != NULL;

    untrack(cache, entry);
    pthread_mutex_lock(&shard->lock);
    bool present = table_find(&shard->entries, &key) == entry;
    if (present && !hooked)
        table_replace(&shard->entries, entry, NULL);
    pthread_mutex_unlock(&shard->lock);
    if (!present)
        return false;

    /* With a hook, the entry stays in the table until the hook has run. */
    if (hooked)
        entry_reference(entry);
    else
        retire(cache, entry);
    harvest->victims[harvest->victim_count++] = victim;
    return true;
}

static void expire(struct crema_cache *cache, struct harvest *harvest)
{
    struct maintenance *state = &cache->maintenance;
    struct timer *timer;

    wheel_advance(&state->wheel, cache_now_ns(cache));
    while (harvest->victim_count < HARVEST_VICTIMS && (timer = wheel_next_due(&state->wheel))) {
        struct entry *entry = timer_entry(timer);
        policy_remove(state->policy, &entry->node);
        if (take_victim(cache, harvest, (struct victim){entry, CREMA_CAUSE_EXPIRED}))
            state->expirations++;
    }
}

static void evict(struct crema_cache *cache, struct harvest *harvest)
{
    struct maintenance *state = &cache->maintenance;
    struct policy_node *node;
    bool rejected = false;

    while (harvest->victim_count < HARVEST_VICTIMS &&
           (node = policy_evict(state->policy, &rejected))) {
        struct entry *entry = container_of(node, struct entry, node);
        if (take_victim(cache, harvest, (struct victim){entry, CREMA_CAUSE_SIZE}))
            ++*(rejected ? &state->rejections : &state->evictions);
    }
}

void maintenance_retire_array(struct crema_cache *cache, struct table_array *array)
{
    if (array)
        retired_hand_in(&cache->maintenance.replaced_arrays, &array->retired);
}

static bool retired_in(const struct retired_queue *queue, uint64_t epoch)
{
    return queue->first && queue->last->epoch == epoch;
}

static void reclaim(struct crema_cache *cache, struct harvest *harvest)
{
    struct maintenance *state = &cache->maintenance;
    uint64_t epoch = present_epoch(cache);

    retired_collect(&state->retired_arrays, &state->replaced_arrays, epoch);
    for (struct seat *seat = atomic_load(&cache->readers.first_open); seat; seat = seat->next_open)
        retired_collect(&state->retired_entries, &seat->swapped, epoch);
    harvest->entries = harvest->arrays = NULL;
    if (!state->retired_entries.first && !state->retired_arrays.first)
        return;
    if (retired_in(&state->retired_entries, epoch) || retired_in(&state->retired_arrays, epoch))
        atomic_store(&cache->readers.epoch, epoch + 1);

    uint64_t oldest = readers_oldest_epoch(&cache->readers);
    harvest->entries = retired_take_before(&state->retired_entries, oldest);
    harvest->arrays = retired_take_before(&state->retired_arrays, oldest);
    bool backlogged =
        state->retired_entries.count > RETIRED_LIMIT_MIN + state->entries / ENTRIES_PER_RETIRED;
    atomic_store_explicit(&state->backlog_epoch, backlogged ? oldest : 0, memory_order_relaxed);
}

static void free_harvest(struct crema_cache *cache, const struct harvest *harvest)
{
    struct retired *next;

    for (struct retired *item = harvest->entries; item; item = next) {
        next = item->next;
        entry_unreference(cache, container_of(item, struct entry, retired));
    }
    for (struct retired *item = harvest->arrays; item; item = next) {
        next = item->next;
        free(container_of(item, struct table_array, retired));
    }
}

/* Takes the lock from its caller and gives it up. Returns true if it left work of its own. */
static bool run_pass(struct crema_cache *cache)
{
    struct maintenance *state = &cache->maintenance;
    struct harvest harvest;

    if (atomic_load(&state->wanted))
        atomic_store(&state->wanted, false);
    harvest.victim_count = 0;
    apply_reads(cache);
    apply_writes(cache);
    if (cache->expires)
        expire(cache, &harvest);
    evict(cache, &harvest);
    reclaim(cache, &harvest);
    if (++state->passes % PASSES_PER_SWEEP == 0)
        readers_sweep(&cache->readers);
    write_buffer_set_limit(&cache->writes, state->entries / ENTRIES_PER_BUFFERED_WRITE);
    pthread_mutex_unlock(&state->lock);

    bool hooked = cache->config.on_delete != NULL;
    for (size_t i = 0; i < harvest.victim_count; i++) {
        if (hooked)
            writer_evict(cache, harvest.victims[i]);
        else
            entry_announce_removal(cache, harvest.victims[i].entry, harvest.victims[i].cause);
    }
    free_harvest(cache, &harvest);
    return harvest.victim_count == HARVEST_VICTIMS || (hooked && harvest.victim_count > 0);
}

static bool lock_or_delegate(struct maintenance *state)
{
    if (pthread_mutex_trylock(&state->lock) == 0)
        return true;
    if (!atomic_load(&state->wanted))
        atomic_store(&state->wanted, true);
    /* The holder may have looked at the flag just before it was set. */
    return pthread_mutex_trylock(&state->lock) == 0;
}

/* Only a writer has to see eviction through, as it may have caused the need. */
static void try_passes(struct crema_cache *cache, bool must_finish)
{
    struct maintenance *state = &cache->maintenance;
    unsigned favours = 0;

    while (lock_or_delegate(state)) {
        bool unfinished = run_pass(cache);
        if (unfinished && must_finish)
            continue;
        if ((!unfinished && !atomic_load(&state->wanted)) || favours++ == FAVOUR_PASSES)
            break;
    }
}

void maintenance_try(struct crema_cache *cache)
{
    try_passes(cache, false);
}

static void run_until_done(struct crema_cache *cache)
{
    do
        pthread_mutex_lock(&cache->maintenance.lock);
    while (run_pass(cache));
    if (atomic_load(&cache->maintenance.wanted))
        maintenance_try(cache);
}

/* The epoch of the reader that writers should wait for, or 0. */
static uint64_t epoch_to_await(const struct maintenance *state)
{
    uint64_t epoch = atomic_load_explicit(&state->backlog_epoch, memory_order_relaxed);
    return epoch == atomic_load_explicit(&state->stalled_epoch, memory_order_relaxed) ? 0 : epoch;
}

/*
 * Without this, writers could retire any amount while a reader is off its processor. The wait has
 * an end because the reader may be waiting for something that this thread holds.
 */
static void await_readers(struct crema_cache *cache)
{
    struct maintenance *state = &cache->maintenance;
    uint64_t started_ns = monotonic_ns();

    for (uint64_t epoch; (epoch = epoch_to_await(state)) != 0;) {
        uint64_t waited_ns = monotonic_ns() - started_ns;
        if (waited_ns > READER_PATIENCE_NS) {
            atomic_store_explicit(&state->stalled_epoch, epoch, memory_order_relaxed);
            return;
        }
        if (waited_ns > READER_POLL_NS)
            nanosleep(&(struct timespec){.tv_nsec = READER_POLL_NS}, NULL);
        run_until_done(cache);
    }
}

void maintenance_after_write(struct crema_cache *cache)
{
    try_passes(cache, true);
    if (epoch_to_await(&cache->maintenance) != 0 && !readers_own_seat(&cache->readers))
        await_readers(cache);
}

/* Returns whether it is time for maintenance. */
static bool leave_in_seat(struct crema_cache *cache, struct seat *seat, struct entry *old)
{
    bool is_due = read_buffer_offer(&seat->buffer, old->node.hash);

    if (is_due)
        read_buffer_pace(&seat->buffer, &cache->maintenance.traffic, monotonic_ns());
    if (!cache->config.release) { /* no reader has seen the entry itself */
        entry_unreference(cache, old);
        return is_due;
    }
    retired_hand_in(&seat->swapped, &old->retired);
    is_due |= ++seat->swaps >= atomic_load_explicit(&cache->writes.limit, memory_order_relaxed);
    if (is_due)
        seat->swaps = 0;
    return is_due;
}

void maintenance_after_swap(struct crema_cache *cache, struct entry *old)
{
    struct seat *seat = readers_enter(&cache->readers);
    bool is_due = !seat || leave_in_seat(cache, seat, old);

    if (seat) {
        seat_leave(seat);
    } else {
        pthread_mutex_lock(&cache->maintenance.lock);
        retire(cache, old);
        pthread_mutex_unlock(&cache->maintenance.lock);
    }
    if (is_due)
        maintenance_after_write(cache);
}

void maintenance_make_room(struct crema_cache *cache, bool claimed)
{
    uint64_t head = atomic_load(&cache->writes.head);

    if (claimed) {
        pthread_mutex_lock(&cache->maintenance.lock);
        apply_writes(cache);
        pthread_mutex_unlock(&cache->maintenance.lock);
    } else {
        run_until_done(cache);
    }
    /* The oldest record's producer has been preempted before publishing it. */
    if (atomic_load(&cache->writes.head) == head)
        sched_yield();
}

void maintenance_free_retired(struct crema_cache *cache)
{
    struct harvest harvest;

    apply_writes(cache);
    reclaim(cache, &harvest);
    free_harvest(cache, &harvest);
}

int crema_promote(struct crema_cache *cache, const void *key, size_t key_size)
{
    struct key hashed = make_key(cache, key, key_size);

    pthread_mutex_lock(&cache->maintenance.lock);
    apply_writes(cache);
    struct entry *entry = table_find(&shard_of(cache, hashed.hash)->entries, &hashed);
    bool is_cached = entry && entry->in_policy;
    if (is_cached)
        policy_promote(cache->maintenance.policy, &entry->node);
    pthread_mutex_unlock(&cache->maintenance.lock);
    maintenance_after_write(cache);
    return is_cached ? 0 : -ENOENT;
}

int crema_would_admit(struct crema_cache *cache, const void *key, size_t key_size)
{
    uint64_t hash = make_key(cache, key, key_size).hash;

    pthread_mutex_lock(&cache->maintenance.lock);
    bool would_admit = policy_would_admit(cache->maintenance.policy, hash);
    pthread_mutex_unlock(&cache->maintenance.lock);
    if (atomic_load(&cache->maintenance.wanted))
        maintenance_try(cache);
    return would_admit;
}

void crema_maintain(struct crema_cache *cache)
{
    run_until_done(cache);

    bool trimmed = false;
    for (struct shard *shard = cache->shards; shard < cache->shards + SHARD_COUNT; shard++) {
        pthread_mutex_lock(&shard->lock);
        struct table_array *array = table_trim(&shard->entries);
        free(table_trim(&shard->loads));
        pthread_mutex_unlock(&shard->lock);
        maintenance_retire_array(cache, array);
        trimmed |= array != NULL;
    }
    if (trimmed)
        run_until_done(cache);
}
