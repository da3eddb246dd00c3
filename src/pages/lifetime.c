#include "pages/lifetime.h"

static uint64_t or_forever(uint64_t lifetime_ns)
{
    return lifetime_ns ? lifetime_ns : FOREVER_NS;
}

uint64_t lifetime_shortest_ns(const struct file *file)
{
    return min_u64(or_forever(file->settings.expire_after_write_ns),
                   or_forever(file->settings.expire_after_access_ns));
}

/* The cache asks only during our calls for the page's file, which a restart may find compacted. */
static uint64_t page_lifetime_ns(void *context, enum crema_event event, const void *key,
                                 size_t key_size, const void *value, uint64_t remaining_ns)
{
    (void)key, (void)key_size;
    const struct store_config *mount = &((const struct store *)context)->config;
    const struct page *page = value;
    const struct file *file = page->set->file;
    uint64_t after_write_ns =
        file ? file->settings.expire_after_write_ns : mount->expire_after_write_ns;
    uint64_t after_access_ns =
        file ? file->settings.expire_after_access_ns : mount->expire_after_access_ns;

    if (event == CREMA_EVENT_READ && !after_access_ns)
        return remaining_ns;
    if (!after_write_ns)
        return or_forever(after_access_ns);
    uint64_t left_ns = after_write_ns - min_u64(after_write_ns, clock_now_ns() - page->loaded_ns);
    return min_u64(left_ns, or_forever(after_access_ns));
}

/* The library's default clock stands still during a suspend, unlike `loaded_ns`. */
static uint64_t read_clock(void *context)
{
    (void)context;
    return clock_now_ns();
}

void lifetime_configure(const struct store_config *store, struct crema_config *cache)
{
    cache->clock_ns = read_clock;
    /* A page from a lower tier has spent part of its life there. */
    bool has_tiers = store->tiers.disk_path || store->tiers.shared_servers;
    if (store->has_rules || (has_tiers && store->expire_after_write_ns)) {
        cache->lifetime_ns = page_lifetime_ns;
    } else {
        cache->expire_after_write_ns = store->expire_after_write_ns;
        cache->expire_after_access_ns = store->expire_after_access_ns;
    }
}

bool file_report_expiry(struct file *file)
{
    return file->settings.is_uncached ||
           (file->has_expired_pages && atomic_exchange(&file->has_expired_pages, false));
}

bool file_must_see_reads(const struct file *file)
{
    return file->settings.is_uncached || file->store->config.trace ||
           lifetime_shortest_ns(file) < FOREVER_NS;
}
