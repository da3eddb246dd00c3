/* BLAKE2b, of RFC 7693. The disk tier's format uses it, also in a build without libsodium. */
#ifndef CREMAFS_BASE_BLAKE2B_H
#define CREMAFS_BASE_BLAKE2B_H

#include <stddef.h>
#include <stdint.h>

enum {
    BLAKE2B_BLOCK_BYTES = 128
};

struct blake2b {
    uint64_t chain[8];
    uint64_t total_bytes;
    size_t digest_bytes;
    size_t filled_bytes;
    uint8_t block[BLAKE2B_BLOCK_BYTES];
};

/* A digest has 1 to 64 bytes, and a key 0 to 64. */
void blake2b_start(struct blake2b *hash, size_t digest_bytes, const void *key, size_t key_bytes);
void blake2b_add(struct blake2b *hash, const void *data, size_t bytes);
void blake2b_finish(struct blake2b *hash, void *digest);

#endif
