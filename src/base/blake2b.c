#include "base/blake2b.h"

#include <endian.h>
#include <stdbool.h>
#include <string.h>

#include "base/units.h"

enum {
    ROUNDS = 12,
    SEQUENTIAL_MODE = 0x01010000 /* a fan-out and a depth of 1, in the first parameter word */
};

static const uint64_t initial[8] = {0x6a09e667f3bcc908, 0xbb67ae8584caa73b, 0x3c6ef372fe94f82b,
                                    0xa54ff53a5f1d36f1, 0x510e527fade682d1, 0x9b05688c2b3e6c1f,
                                    0x1f83d9abfb41bd6b, 0x5be0cd19137e2179};

/* The order in which a round takes the block's 16 words: a hex digit each, from the left. */
static const uint64_t schedules[10] = {0x0123456789abcdef, 0xea489fd61c02b753, 0xb8c052fdae367194,
                                       0x7931dcbe265a40f8, 0x905724afe1bc683d, 0x2c6a0b834d75fe19,
                                       0xc51fed4a0763928b, 0xdb7ec13950f4862a, 0x6fe9b308c2d714a5,
                                       0xa2847615fb9e3cd0};

static uint64_t rotate_right(uint64_t word, unsigned bits)
{
    return word >> bits | word << (64 - bits);
}

/* The state is four rows of four words. The first four steps mix a column, the rest a diagonal. */
static void run_round(uint64_t state[4][4], const uint64_t words[16], uint64_t schedule)
{
    for (unsigned step = 0; step < 8; step++) {
        unsigned slant = step / 4;
        uint64_t *a = &state[0][step % 4], *b = &state[1][(step + slant) % 4];
        uint64_t *c = &state[2][(step + 2 * slant) % 4], *d = &state[3][(step + 3 * slant) % 4];

        for (unsigned half = 0; half < 2; half++, schedule <<= 4) {
            *a += *b + le64toh(words[schedule >> 60]);
            *d = rotate_right(*d ^ *a, half ? 16 : 32);
            *c += *d;
            *b = rotate_right(*b ^ *c, half ? 63 : 24);
        }
    }
}

static void compress(struct blake2b *hash, bool is_last)
{
    uint64_t words[16], state[4][4];

    memcpy(words, hash->block, sizeof(words));
    memcpy(&state[0], hash->chain, sizeof(hash->chain));
    memcpy(&state[2], initial, sizeof(initial));
    hash->total_bytes += hash->filled_bytes;
    state[3][0] ^= hash->total_bytes;
    if (is_last)
        state[3][2] = ~state[3][2];
    for (unsigned round = 0; round < ROUNDS; round++)
        run_round(state, words, schedules[round % COUNT_OF(schedules)]);
    for (unsigned i = 0; i < COUNT_OF(hash->chain); i++)
        hash->chain[i] ^= state[i / 4][i % 4] ^ state[2 + i / 4][i % 4];
    memset(hash->block, 0, sizeof(hash->block));
    hash->filled_bytes = 0;
}

void blake2b_start(struct blake2b *hash, size_t digest_bytes, const void *key, size_t key_bytes)
{
    *hash = (struct blake2b){.digest_bytes = digest_bytes};
    memcpy(hash->chain, initial, sizeof(initial));
    hash->chain[0] ^= SEQUENTIAL_MODE | key_bytes << 8 | digest_bytes;
    if (key_bytes > 0) {
        memcpy(hash->block, key, key_bytes);
        hash->filled_bytes = BLAKE2B_BLOCK_BYTES;
    }
}

void blake2b_add(struct blake2b *hash, const void *data, size_t bytes)
{
    for (size_t done = 0, step; done < bytes; done += step) {
        /* A full block waits for more data, since the last one is compressed differently. */
        if (hash->filled_bytes == BLAKE2B_BLOCK_BYTES)
            compress(hash, false);
        step = min_u64(bytes - done, BLAKE2B_BLOCK_BYTES - hash->filled_bytes);
        memcpy(hash->block + hash->filled_bytes, (const uint8_t *)data + done, step);
        hash->filled_bytes += step;
    }
}

void blake2b_finish(struct blake2b *hash, void *digest)
{
    compress(hash, true);
    for (unsigned i = 0; i < COUNT_OF(hash->chain); i++)
        hash->chain[i] = htole64(hash->chain[i]);
    memcpy(digest, hash->chain, hash->digest_bytes);
    explicit_bzero(hash, sizeof(*hash));
}
