#include "resolve/dirfd_cache.h"

struct dirfd dirfd_cache_find(struct dirfd_cache *cache, uint64_t node_id, uint64_t after_ns)
{
    lock_take(&cache->lock);
    struct dirfd found = cache->slots[node_id % DIRFD_SLOTS];
    bool is_good = found.node_id == node_id && found.walked_ns > after_ns;
    found.descriptor = is_good ? descriptor_get(found.descriptor) : NULL;
    lock_release(&cache->lock);
    return found;
}

void dirfd_cache_add(struct dirfd_cache *cache, struct dirfd dirfd)
{
    struct dirfd *slot = &cache->slots[dirfd.node_id % DIRFD_SLOTS];
    lock_take(&cache->lock);
    descriptor_put(slot->descriptor);
    descriptor_get(dirfd.descriptor);
    *slot = dirfd;
    lock_release(&cache->lock);
}

void dirfd_cache_expire(struct dirfd_cache *cache, uint64_t now_ns)
{
    lock_take(&cache->lock);
    for (struct dirfd *slot = cache->slots; slot < cache->slots + DIRFD_SLOTS; slot++) {
        if (now_ns >= slot->walked_ns + DIRFD_LIFE_NS) {
            descriptor_put(slot->descriptor);
            *slot = (struct dirfd){0};
        }
    }
    lock_release(&cache->lock);
}
