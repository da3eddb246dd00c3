/*
 * The keyed hash of keys: XXH3 with a secret of each cache's own, so that nobody who lacks the
 * secret can choose keys that meet in the table or the sketch.
 */
#ifndef CREMA_CACHE_HASH_H
#define CREMA_CACHE_HASH_H

#define XXH_INLINE_ALL
#include <stdint.h>
#include <xxhash.h>

struct hash_secret {
    uint64_t words[XXH3_SECRET_SIZE_MIN / sizeof(uint64_t)];
};

static inline void hash_secret_init(struct hash_secret *secret, uint64_t seed)
{
    for (uint64_t i = 0; i < sizeof secret->words / sizeof secret->words[0]; i++)
        secret->words[i] = XXH64(&i, sizeof i, seed);
}

static __attribute__((noinline, unused)) uint64_t hash_any_size(const struct hash_secret *secret,
                                                                const void *bytes, size_t size)
{
    return XXH3_64bits_withSecret(bytes, size, secret, sizeof *secret);
}

static inline __attribute__((flatten)) uint64_t hash_bytes(const struct hash_secret *secret,
                                                           const void *bytes, size_t size)
{
    /* Constant sizes let the compiler reduce the commonest cases to a few instructions. */
    if (size == 8)
        return XXH3_64bits_withSecret(bytes, 8, secret, sizeof *secret);
    if (size == 16)
        return XXH3_64bits_withSecret(bytes, 16, secret, sizeof *secret);
    return hash_any_size(secret, bytes, size);
}

#endif
