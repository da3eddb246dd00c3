#include <sodium.h>

#include "base/blake2b.h"
#include "fixture.h"

START_TEST(blake2b_agrees_with_libsodium_however_the_input_is_cut)
{
    static const uint8_t seed[randombytes_SEEDBYTES] = {1};
    uint8_t data[4 * BLAKE2B_BLOCK_BYTES], ours[64], theirs[64];
    const uint8_t *key = data + BLAKE2B_BLOCK_BYTES;

    ck_assert_int_ge(sodium_init(), 0);
    randombytes_buf_deterministic(data, sizeof(data), seed);
    for (size_t bytes = 0; bytes <= sizeof(data); bytes++) {
        for (size_t key_bytes = 0; key_bytes <= 64; key_bytes += 32) {
            size_t digest_bytes = 16 + bytes % 49, cut = bytes * (1 + bytes % 4) / 4;
            struct blake2b hash;

            blake2b_start(&hash, digest_bytes, key, key_bytes);
            blake2b_add(&hash, data, cut);
            blake2b_add(&hash, data + cut, bytes - cut);
            blake2b_finish(&hash, ours);
            crypto_generichash(theirs, digest_bytes, data, bytes, key, key_bytes);
            ck_assert_mem_eq(ours, theirs, digest_bytes);
        }
    }
}

TCase *blake2b_tests(void)
{
    TCase *tests = tcase_create("blake2b");
    tcase_add_test(tests, blake2b_agrees_with_libsodium_however_the_input_is_cut);
    return tests;
}
