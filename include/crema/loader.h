/*
 * Loading: a miss fetches its value through the config's on_load, once however many ask.
 *
 * on_load gets one or more loads, and must pass each to crema_load_finish: before it returns, or
 * later from any thread. The array itself is valid only during the call. It runs with no lock held
 * and may use the cache, but must not wait for a key that it was asked to load.
 *
 * A change to a key overtakes its load. Those already waiting get the loaded value, but it is not
 * cached, and later callers do not wait for it. Errors are never cached.
 */
#ifndef CREMA_LOADER_H
#define CREMA_LOADER_H

#include <crema/cache.h>

#ifdef __cplusplus
extern "C" {
#endif

/* One key of crema_get_all. It is passed in arrays, so its layout is final. */
struct crema_request {
    const void *key;
    size_t key_size;
    struct crema_handle *handle; /* out: for the caller to drop, or NULL */
    int error;                   /* out: why there is no handle, or 0 */
};

/* Gets either 0 and a handle to drop, or an error and NULL. It may use the cache. */
typedef void crema_done_fn(void *argument, int error, struct crema_handle *handle);

/*
 * Holds the key's value, waiting for a load if it is missing. Fails with the load's error, -ENOMEM,
 * or -EINVAL (too long a key, or no on_load).
 */
int crema_get(struct crema_cache *cache, const void *key, size_t key_size,
              struct crema_handle **handle);
/*
 * As crema_get for each request, with one call of on_load for all keys that are neither cached nor
 * being loaded. Returns the first request's error that is not 0; the others may have handles still.
 */
int crema_get_all(struct crema_cache *cache, struct crema_request *requests, size_t count);
/*
 * As crema_get, without waiting. If it returns 0, `done` is called once: at once on a hit, else by
 * the thread that finishes the load. Without loader_threads, on_load is called on this thread.
 */
int crema_get_async(struct crema_cache *cache, const void *key, size_t key_size,
                    crema_done_fn *done, void *argument);

const void *crema_load_key(const struct crema_load *load, size_t *key_size);
/* The value that a refresh would replace, valid until the load is finished. NULL on a miss. */
void *crema_load_old_value(const struct crema_load *load);
/*
 * Ends a load with 0 and a value, which the cache always takes, or with a negative errno. A NULL
 * value means -ENOENT. A failed refresh keeps the old value, except that -ENOENT removes it.
 */
void crema_load_finish(struct crema_load *load, int error, void *value);

#ifdef __cplusplus
}
#endif

#endif
