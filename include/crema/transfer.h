/*
 * Copies a cache's entries, and what its policy has learned, to a new cache, which may be in
 * another process and of a later version. The new cache must have the same `seed`.
 *
 * Copy the policy first, and then each entry in the order of the export. Meanwhile nothing else may
 * use either cache. An export changes nothing, so the old cache can go on.
 */
#ifndef CREMA_TRANSFER_H
#define CREMA_TRANSFER_H

#include <crema/cache.h>

#ifdef __cplusplus
extern "C" {
#endif

/* Writes or reads the next `size` bytes. Returns 0 or a negative errno, which ends the copy. */
typedef int crema_copy_fn(void *context, void *bytes, size_t size);

int crema_export_policy(struct crema_cache *cache, crema_copy_fn *write, void *context);
/*
 * Asks for the same pieces that the export wrote. After -ENOTSUP (the policy is of another version)
 * or -ENOMEM some are left unread, and entries can still be imported.
 */
int crema_import_policy(struct crema_cache *cache, crema_copy_fn *read, void *context);

/* New fields are added at the end. */
struct crema_entry_state {
    size_t struct_size; /* sizeof(struct crema_entry_state) */
    const void *key;
    size_t key_size;
    void *value;
    uint64_t usage;        /* its segment, frequency and last use; opaque */
    uint64_t age_ns;       /* since it was written; 0 if the cache does not keep that */
    uint64_t remaining_ns; /* until it expires, or CREMA_FOREVER_NS */
};

/* Calls `visit`, which must not use the cache, until it returns other than 0. Returns that. */
int crema_export(struct crema_cache *cache,
                 int (*visit)(void *context, const struct crema_entry_state *entry), void *context);
/*
 * Adds entries in their old places; a few dozen at once are fastest. Each expires no later than it
 * would have, or than this cache's settings say. Nothing is evicted before the next crema_maintain.
 * After -EEXIST, -EINVAL or -ENOMEM the values from `*imported` on are still the caller's.
 */
int crema_import(struct crema_cache *cache, const struct crema_entry_state *const *entries,
                 size_t count, size_t *imported);

#ifdef __cplusplus
}
#endif

#endif
