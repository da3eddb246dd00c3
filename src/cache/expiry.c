/* Turns the configured lifetimes into deadlines. */
#include "expiry.h"

/*
 * A hit leaves the deadline alone if it would gain less than this share of the lifetime and less
 * than a tick. Otherwise every reader of a hot entry would write its cache line.
 */
enum {
    RENEWAL_SHARE = 1024
};

static uint64_t shorter(uint64_t a_ns, uint64_t b_ns)
{
    return a_ns < b_ns ? a_ns : b_ns;
}

static uint64_t or_forever(uint64_t lifetime_ns)
{
    return lifetime_ns > 0 ? lifetime_ns : CREMA_FOREVER_NS;
}

static uint64_t *write_time_ns(const struct crema_cache *cache, struct entry *entry)
{
    return (uint64_t *)((char *)entry - cache->entry_prefix_bytes);
}

void expiry_configure(struct crema_cache *cache)
{
    struct crema_config *config = &cache->config;
    bool after_write = config->expire_after_write_ns > 0;
    bool after_access = config->expire_after_access_ns > 0;
    bool refreshes = config->refresh_after_write_ns > 0;

    config->expire_after_write_ns = shorter(config->expire_after_write_ns, CREMA_FOREVER_NS);
    config->expire_after_access_ns = shorter(config->expire_after_access_ns, CREMA_FOREVER_NS);
    config->refresh_after_write_ns = shorter(config->refresh_after_write_ns, CREMA_FOREVER_NS);
    cache->expires = after_write || after_access || config->lifetime_ns;
    cache->timed = cache->expires || refreshes;
    cache->keeps_write_time = refreshes || (after_write && after_access);
    cache->entry_prefix_bytes = (cache->expires ? sizeof(struct timer) : 0) +
                                (cache->keeps_write_time ? sizeof(uint64_t) : 0);
}

static uint64_t ask_lifetime_ns(const struct crema_config *config, enum crema_event event,
                                const struct entry *entry, uint64_t remaining_ns)
{
    return shorter(config->lifetime_ns(config->context, event, entry->key, entry->key_size,
                                       entry->value, remaining_ns),
                   CREMA_FOREVER_NS);
}

static uint64_t remaining_ns(struct entry *entry, uint64_t now_ns)
{
    int64_t remaining = timer_remaining_ns(entry_timer(entry), now_ns);
    return remaining > 0 ? (uint64_t)remaining : 0;
}

static void set_deadline(struct entry *entry, uint64_t deadline_ns)
{
    atomic_store_explicit(&entry_timer(entry)->deadline_ns, deadline_ns, memory_order_relaxed);
}

void expiry_on_write(const struct crema_cache *cache, struct entry *fresh, struct entry *old,
                     uint64_t now_ns)
{
    const struct crema_config *config = &cache->config;
    uint64_t lifetime_ns;

    if (cache->keeps_write_time)
        *write_time_ns(cache, fresh) = now_ns;
    if (!cache->expires)
        return;
    if (!config->lifetime_ns)
        lifetime_ns = shorter(or_forever(config->expire_after_write_ns),
                              or_forever(config->expire_after_access_ns));
    else if (old)
        lifetime_ns = ask_lifetime_ns(config, CREMA_EVENT_UPDATE, fresh, remaining_ns(old, now_ns));
    else
        lifetime_ns = ask_lifetime_ns(config, CREMA_EVENT_CREATE, fresh, CREMA_FOREVER_NS);
    set_deadline(fresh, now_ns + lifetime_ns);
}

/* A reader may have looked at the clock before the writer did. */
static uint64_t age_ns(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns)
{
    int64_t age = (int64_t)(now_ns - *write_time_ns(cache, entry));
    return age > 0 ? (uint64_t)age : 0;
}

bool expiry_on_read(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns)
{
    const struct crema_config *config = &cache->config;
    if (!config->lifetime_ns && config->expire_after_access_ns == 0)
        return false;

    uint64_t before_ns = remaining_ns(entry, now_ns);
    uint64_t after_ns = config->expire_after_access_ns;
    if (config->lifetime_ns) {
        after_ns = ask_lifetime_ns(config, CREMA_EVENT_READ, entry, before_ns);
    } else if (config->expire_after_write_ns > 0) {
        uint64_t limit_ns = config->expire_after_write_ns;
        after_ns = shorter(after_ns, limit_ns - shorter(age_ns(cache, entry, now_ns), limit_ns));
    }

    bool closer = config->lifetime_ns && after_ns < before_ns;
    if (closer || after_ns > before_ns + shorter(after_ns / RENEWAL_SHARE, WHEEL_TICK_NS))
        set_deadline(entry, now_ns + after_ns);
    return closer;
}

bool expiry_wants_refresh(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns)
{
    uint64_t after_ns = cache->config.refresh_after_write_ns;
    return after_ns > 0 && age_ns(cache, entry, now_ns) >= after_ns;
}

void expiry_get_times(const struct crema_cache *cache, struct entry *entry, uint64_t now_ns,
                      uint64_t *lived_ns, uint64_t *left_ns)
{
    *lived_ns = cache->keeps_write_time ? age_ns(cache, entry, now_ns) : 0;
    *left_ns = cache->expires ? remaining_ns(entry, now_ns) : CREMA_FOREVER_NS;
}

void expiry_set_times(const struct crema_cache *cache, struct entry *fresh, uint64_t now_ns,
                      uint64_t lived_ns, uint64_t left_ns)
{
    uint64_t limit_ns = cache->config.expire_after_write_ns;

    expiry_on_write(cache, fresh, NULL, now_ns);
    if (cache->keeps_write_time)
        *write_time_ns(cache, fresh) = now_ns - lived_ns;
    if (limit_ns > 0)
        left_ns = shorter(left_ns, limit_ns - shorter(lived_ns, limit_ns));
    if (cache->expires)
        set_deadline(fresh, now_ns + shorter(left_ns, remaining_ns(fresh, now_ns)));
}
