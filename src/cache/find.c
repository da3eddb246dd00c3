/* The hit path: read sections, finds and handles. A find takes no lock, but tries maintenance. */
#include "expiry.h"
#include "loader.h"
#include "maintenance.h"

#include <errno.h>

/* Returns the value, so that a hit can end with a jump here. */
static __attribute__((noinline)) void *end_batch(struct crema_cache *cache, struct seat *seat,
                                                 const struct entry *entry)
{
    read_buffer_pace(&seat->buffer, &cache->maintenance.traffic, monotonic_ns());
    maintenance_try(cache);
    return entry->value;
}

/* Returns false if the entry has expired. */
static bool use_timed(struct crema_cache *cache, struct seat *seat, struct entry *entry,
                      unsigned *flags)
{
    uint64_t now_ns = cache_now_ns(cache);

    if (entry_expired(cache, entry, now_ns))
        return false;
    if (*flags & CREMA_FIND_QUIET)
        return true;
    if (expiry_on_read(cache, entry, now_ns)) {
        /* The wheel learns of a closer deadline from the hit's record. */
        *flags &= ~(unsigned)CREMA_FIND_REPEAT;
        seat->buffer.skip = 0;
    }
    if (expiry_wants_refresh(cache, entry, now_ns))
        loader_refresh(cache, entry);
    return true;
}

static struct entry *look_up(struct crema_cache *cache, struct seat *seat, const struct key *key,
                             unsigned flags)
{
    struct entry *entry = table_find(&shard_of(cache, key->hash)->entries, key);

    if (entry && cache->timed && !use_timed(cache, seat, entry, &flags))
        entry = NULL;
    if (flags & CREMA_FIND_QUIET)
        return entry;
    if (flags & CREMA_FIND_UNSAMPLED)
        seat->buffer.skip = 0;
    count_alone(entry ? &seat->hits : &seat->misses, 1);
    if (entry && !(flags & CREMA_FIND_REPEAT) && read_buffer_offer(&seat->buffer, key->hash))
        end_batch(cache, seat, entry);
    return entry;
}

int crema_enter(struct crema_cache *cache)
{
    return readers_enter(&cache->readers) ? 0 : -ENOMEM;
}

void crema_leave(struct crema_cache *cache)
{
    struct seat *seat = readers_own_seat(&cache->readers);

    if (seat)
        seat_leave(seat);
}

static __attribute__((noinline)) void *find_anything(struct crema_cache *cache, const void *key,
                                                     size_t key_size, unsigned flags)
{
    struct seat *seat = readers_own_seat(&cache->readers);
    if (!seat)
        return NULL;

    struct key hashed = make_key(cache, key, key_size);
    const struct entry *entry = look_up(cache, seat, &hashed, flags);
    return entry ? entry->value : NULL;
}

/*
 * The commonest hit, with no loop and no call that returns here. A hit mostly waits for memory, and
 * the fewer instructions it has, the more of those waits the processor overlaps.
 */
static inline __attribute__((always_inline)) void *find_plain(struct crema_cache *cache,
                                                              const void *key, size_t key_size)
{
    struct seat *seat = readers_hinted_seat(&cache->readers);
    struct key hashed = make_key(cache, key, key_size);
    const struct entry *entry = table_guess(&shard_of(cache, hashed.hash)->entries, hashed.hash);

    if (!seat || !seat_is_mine(seat) || !entry || !entry_has_key(entry, &hashed))
        return find_anything(cache, key, key_size, 0);
    count_alone(&seat->hits, 1);
    if (read_buffer_offer(&seat->buffer, hashed.hash))
        return end_batch(cache, seat, entry);
    return entry->value;
}

void *crema_find(struct crema_cache *cache, const void *key, size_t key_size, unsigned flags)
{
    bool plain = flags == 0 && !cache->timed;

    if (plain && key_size == 8)
        return find_plain(cache, key, 8);
    if (plain && key_size == 16)
        return find_plain(cache, key, 16);
    return find_anything(cache, key, key_size, flags);
}

int crema_hold(struct crema_cache *cache, const void *key, size_t key_size, unsigned flags,
               struct crema_handle **handle)
{
    struct key hashed = make_key(cache, key, key_size);
    struct seat *seat = readers_enter(&cache->readers);

    *handle = NULL;
    if (!seat)
        return -ENOMEM;
    struct entry *entry = look_up(cache, seat, &hashed, flags);
    if (entry)
        *handle = entry_hold_found(cache, entry);
    seat_leave(seat);
    return entry ? 0 : -ENOENT;
}

void *crema_value(const struct crema_handle *handle)
{
    return ((const struct entry *)handle)->value;
}

void crema_drop(struct crema_cache *cache, struct crema_handle *handle)
{
    if (handle)
        entry_unreference(cache, (struct entry *)handle);
}
