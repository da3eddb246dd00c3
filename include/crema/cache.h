/* libcrema: a concurrent W-TinyLFU cache. Failures are negative errno values. */
#ifndef CREMA_CACHE_H
#define CREMA_CACHE_H

#include <crema/writer.h>

struct crema_cache;

/* Zero means "off" or "the default" in every field. New fields are added at the end. */
struct crema_config {
    size_t struct_size; /* sizeof(struct crema_config) */
    uint64_t maximum;   /* entries, or their total weight */
    uint64_t expire_after_write_ns;
    uint64_t expire_after_access_ns;
    void *context; /* the first argument of every callback */
    crema_write_fn *on_write;
    crema_delete_fn *on_delete;
    /* Told of each removal, outside the cache's locks. */
    void (*on_removal)(void *context, const void *key, size_t key_size, void *value,
                       enum crema_cause cause);
    /* Called once for each value that the cache took, when no reader can see it any more. */
    void (*release)(void *context, void *value);
};

struct crema_stats {
    size_t struct_size; /* sizeof(struct crema_stats) */
    uint64_t hits, misses;
    uint64_t evictions;  /* removed from the main space to make room */
    uint64_t rejections; /* left the window and lost at admission */
    uint64_t expirations;
    uint64_t invalidations;
    uint64_t entries, weight, maximum;
    uint64_t window_weight, probation_weight, protected_weight, window_maximum;
};

enum crema_find_flags {
    CREMA_FIND_QUIET = 1,  /* leaves no trace in the policy, the expiry or the counters */
    CREMA_FIND_REPEAT = 2, /* continues the last use: renews the expiry, earns no frequency */
};

int crema_create(const struct crema_config *config, struct crema_cache **cache);
/* Releases every value, without calling on_delete or on_removal. */
void crema_destroy(struct crema_cache *cache);

/* Values found between crema_enter and crema_leave stay valid until crema_leave. */
int crema_enter(struct crema_cache *cache);
void crema_leave(struct crema_cache *cache);
void *crema_find(struct crema_cache *cache, const void *key, size_t key_size, unsigned flags);

/* Caches a value that came from the store, so on_write is not called. Replaces an older one. */
int crema_insert(struct crema_cache *cache, const void *key, size_t key_size, void *value);
/* Passes a batch to on_write and returns its result. Values not taken stay the caller's. */
ssize_t crema_write(struct crema_cache *cache, const struct crema_change *changes, size_t count,
                    void *argument);
/* Removes a key from the cache alone. Needs no memory and never waits for on_write. */
void crema_discard(struct crema_cache *cache, const void *key, size_t key_size);

int crema_resize(struct crema_cache *cache, uint64_t maximum);
/* Applies buffered work, expires, evicts and releases what no reader can see. */
void crema_maintain(struct crema_cache *cache);
void crema_get_stats(struct crema_cache *cache, struct crema_stats *stats);

#endif
