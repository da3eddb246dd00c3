/*
 * When entries expire and when they want a refresh. Every kind of lifetime comes down to one
 * deadline in the entry's timer. Readers check it, so expiry is exact; the wheel only frees memory.
 */
#ifndef CREMA_CACHE_EXPIRY_H
#define CREMA_CACHE_EXPIRY_H

#include "core.h"

/* Only if the cache expires entries. */
static inline struct timer *entry_timer(struct entry *entry)
{
    return (struct timer *)entry - 1;
}

static inline struct entry *timer_entry(struct timer *timer)
{
    return (struct entry *)(timer + 1);
}

static inline bool entry_expired(const struct crema_cache *cache, struct entry *entry,
                                 uint64_t now_ns)
{
    return cache->expires && timer_remaining_ns(entry_timer(entry), now_ns) <= 0;
}

/* The time, in a cache that has a use for it. */
static inline uint64_t expiry_now_ns(const struct crema_cache *cache)
{
    return cache->timed ? cache_now_ns(cache) : 0;
}

/* Chooses the entries' layout from the config. */
void expiry_configure(struct crema_cache *cache);
/* Sets the times of an entry about to be published. `old` is the live one it replaces, or NULL. */
void expiry_on_write(const struct crema_cache *cache, struct entry *fresh, struct entry *old,
                     uint64_t now_ns);
/* Renews a live entry. Returns true if its deadline came closer, which the wheel has to learn. */
bool expiry_on_read(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns);
bool expiry_wants_refresh(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns);

/* For an export, and for an import into a cache whose lifetimes may differ. */
void expiry_get_times(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns,
                      uint64_t *lived_ns, uint64_t *left_ns);
void expiry_set_times(const struct crema_cache *cache, struct entry *fresh, uint64_t now_ns,
                      uint64_t lived_ns, uint64_t left_ns);

#endif
