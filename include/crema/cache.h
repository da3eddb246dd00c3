/*
 * libcrema: a concurrent W-TinyLFU cache.
 *
 * Keys are byte strings, which the cache copies. Values are pointers other than NULL, which it
 * owns from the call that takes them until it passes them to `release`. Every function may be
 * called from any thread. Failures are negative errno values, and change nothing.
 */
#ifndef CREMA_CACHE_H
#define CREMA_CACHE_H

#include <crema/writer.h>

#ifdef __cplusplus
extern "C" {
#endif

#define CREMA_KEY_SIZE_MAX 65535
#define CREMA_BATCH_MAX 4096 /* keys in one crema_write or crema_get_all */
#define CREMA_LOADER_THREADS_MAX 1024
#define CREMA_MAXIMUM_MAX (UINT64_C(1) << 56)
#define CREMA_FOREVER_NS (UINT64_C(1) << 61) /* 73 years; longer lifetimes are cut to this */

struct crema_cache;
struct crema_handle; /* keeps one value valid */
struct crema_load;   /* see <crema/loader.h> */

enum crema_event {
    CREMA_EVENT_CREATE,
    CREMA_EVENT_UPDATE,
    CREMA_EVENT_READ,
};

/* Zero means "off" or "the default" in every field. New fields are added at the end. */
struct crema_config {
    size_t struct_size; /* sizeof(struct crema_config) */
    uint64_t maximum;   /* entries, or their total weight; 0 keeps nothing */
    uint64_t expire_after_write_ns;
    uint64_t expire_after_access_ns;
    void *context; /* the first argument of every callback */
    crema_write_fn *on_write;
    crema_delete_fn *on_delete;
    /*
     * Told once of each value that leaves, before its release. It runs on any thread inside any
     * call, outside the cache's locks, and may use the cache but not wait for a load. The key may
     * have a newer value by then.
     */
    void (*on_removal)(void *context, const void *key, size_t key_size, void *value,
                       enum crema_cause cause);
    /*
     * Called once for each value that the cache took, when no reader can see it any more. It runs
     * on any thread inside any call, and must not use the cache.
     */
    void (*release)(void *context, void *value);

    /* Makes `maximum` a total weight. Asked once for each value; 0 counts as 1. */
    uint32_t (*weigh)(void *context, const void *key, size_t key_size, const void *value);
    /*
     * Gives each entry its own lifetime from now, in place of the two fixed ones. Return
     * `remaining_ns` to leave it as it is. It must be quick, and must not use the cache.
     */
    uint64_t (*lifetime_ns)(void *context, enum crema_event event, const void *key, size_t key_size,
                            const void *value, uint64_t remaining_ns);
    /* Replaces CLOCK_MONOTONIC. It may start anywhere and wrap, and must not use the cache. */
    uint64_t (*clock_ns)(void *context);
    /* Keys the hash, for repeatable runs. The default is random, and safe from chosen keys. */
    uint64_t seed;

    /* Fetches missing values: see <crema/loader.h>. */
    void (*on_load)(void *context, struct crema_load *const *loads, size_t count);
    /* A hit on a value of this age reloads it. The old value is served meanwhile. */
    uint64_t refresh_after_write_ns;
    /* Threads that call on_load for crema_get_async and refreshes. The library has no others. */
    uint64_t loader_threads;

    /*
     * Only so many first bytes of a key are hashed, so keys that share them share their history,
     * as the versions of one object should. Few such keys may be cached at once.
     */
    size_t hashed_key_size;

    /*
     * Both or neither. They replace malloc and free for the entries, whose size depends only on
     * that of the key. They run on any thread inside any call, and must not use the cache.
     */
    void *(*allocate_entry)(void *context, size_t size);
    void (*free_entry)(void *context, void *memory);
};

/* Counts since creation, and present sizes. New fields are added at the end. */
struct crema_stats {
    size_t struct_size; /* sizeof(struct crema_stats) */
    uint64_t hits, misses;
    uint64_t evictions;  /* removed from the main space to make room */
    uint64_t rejections; /* left the window and lost at admission */
    uint64_t expirations;
    uint64_t invalidations; /* removed with CREMA_CAUSE_EXPLICIT */
    uint64_t entries, weight, maximum;
    uint64_t window_weight, probation_weight, protected_weight, window_maximum;
    uint64_t load_successes, load_failures; /* keys, refreshes included */
    uint64_t load_time_ns;                  /* the sum over those loads */
    uint64_t load_penalty_ns;               /* their mean */
    uint64_t unrecorded_hits;               /* and overwrites; lost to contention or overload */
    uint64_t retired;                       /* removed, but a read section may still see them */
    double hit_ratio;                       /* 0 before the first request */
};

enum crema_find_flags {
    CREMA_FIND_QUIET = 1,     /* leaves no trace in the policy, the expiry or the counters */
    CREMA_FIND_REPEAT = 2,    /* continues the last use: renews the expiry, earns no frequency */
    CREMA_FIND_UNSAMPLED = 4, /* reaches the policy even when hits come too fast to record all */
};

/*
 * Fails with -EINVAL for a setting past its limit, lifetime_ns beside a fixed lifetime, a loader
 * setting without on_load, or half an allocator; with -ENOTSUP if a field is set that this version
 * does not know; with -ENOMEM; or with -EAGAIN if threads or a random seed cannot be had.
 */
int crema_create(const struct crema_config *config, struct crema_cache **cache);
/*
 * Waits for unfinished loads, then releases every value, without calling on_delete or on_removal.
 * No handle or read section may be left. NULL is ignored.
 */
void crema_destroy(struct crema_cache *cache);

/*
 * Opens a read section: values found in it stay valid until the same thread's crema_leave. Sections
 * nest. Keep them short and do not block in them, as nothing removed meanwhile can be released.
 * Fails only with -ENOMEM, and only if other threads use the cache too.
 */
int crema_enter(struct crema_cache *cache);
void crema_leave(struct crema_cache *cache);
/*
 * Returns the key's value, or NULL. Outside a read section it finds nothing. A miss is counted but
 * leaves no trace in the policy: the insert that follows is the use.
 */
void *crema_find(struct crema_cache *cache, const void *key, size_t key_size, unsigned flags);

/*
 * As crema_find, but needs no section: the value stays valid until crema_drop, on any thread,
 * however long that takes, and keeps no other value from being released. A miss is -ENOENT.
 */
int crema_hold(struct crema_cache *cache, const void *key, size_t key_size, unsigned flags,
               struct crema_handle **handle);
void *crema_value(const struct crema_handle *handle);
/* NULL is ignored. */
void crema_drop(struct crema_cache *cache, struct crema_handle *handle);

/*
 * Caches a value that came from the store, so on_write is neither called nor waited for. Replaces
 * an older one. After -EINVAL (a NULL value, too long a key) or -ENOMEM the value is the caller's.
 */
int crema_insert(struct crema_cache *cache, const void *key, size_t key_size, void *value);
/*
 * As crema_insert, for a further part of the object that was inserted just before. Up to 256 parts
 * are admitted, rejected and evicted together, as long as they are used in order and no other key
 * comes between them.
 */
int crema_insert_next(struct crema_cache *cache, const void *key, size_t key_size, void *value);
/*
 * Replaces the value `expected` with another form of the same data and weight, such as a compressed
 * one. That is no use: the entry keeps its place in the policy. Its lifetime starts again. After
 * -ENOENT (the key has another value, or none), -EINVAL or -ENOMEM the value is the caller's.
 */
int crema_exchange(struct crema_cache *cache, const void *key, size_t key_size,
                   const void *expected, void *value);
/* A crema_write of one change. Returns 0 if it was taken, or -EIO if on_write stored nothing. */
int crema_put(struct crema_cache *cache, const void *key, size_t key_size, void *value);
/*
 * Passes a batch to on_write and returns its result; without the hook all changes are taken.
 * Values not taken stay the caller's. -EINVAL (a key too long, or given twice), -E2BIG and -ENOMEM
 * come before the hook: nothing fails after it.
 */
ssize_t crema_write(struct crema_cache *cache, const struct crema_change *changes, size_t count,
                    void *argument);
/* Removes a key through on_delete, and returns 0 or the hook's refusal. Needs no memory. */
int crema_invalidate(struct crema_cache *cache, const void *key, size_t key_size);
/*
 * Removes a key from the cache alone. Needs no memory and never waits for on_write. The value of a
 * write or load in progress may be out of date too, so it is removed as it arrives.
 */
void crema_discard(struct crema_cache *cache, const void *key, size_t key_size);

/*
 * Puts a cached key past admission, among the entries that have proved themselves, as after loading
 * it on request. It can still be evicted. Returns -ENOENT if it is not cached.
 */
int crema_promote(struct crema_cache *cache, const void *key, size_t key_size);

/*
 * Returns 1 if a key that is not cached would pass admission if it were inserted now, else 0. It is
 * a forecast, since the verdict comes when the key leaves the window. It counts no use.
 */
int crema_would_admit(struct crema_cache *cache, const void *key, size_t key_size);

/* Evicts down to a new maximum before it returns. The policy keeps what it has learned. */
int crema_resize(struct crema_cache *cache, uint64_t maximum);
/*
 * Applies buffered work, expires, evicts and releases what no reader can see. Other calls do this
 * in passing; call it from a timer to have an idle cache expire, and before reading exact stats.
 */
void crema_maintain(struct crema_cache *cache);
/* Fills the first stats->struct_size bytes. Fields that this version does not know are zero. */
void crema_get_stats(struct crema_cache *cache, struct crema_stats *stats);

#ifdef __cplusplus
}
#endif

#endif
