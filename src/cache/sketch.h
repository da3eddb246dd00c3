/* TinyLFU's frequency sketch: how often each key was used lately. */
#ifndef CREMA_CACHE_SKETCH_H
#define CREMA_CACHE_SKETCH_H

#include <stdint.h>

enum {
    SKETCH_BLOCK_WORDS = 8
};

struct sketch_block {
    uint64_t words[SKETCH_BLOCK_WORDS];
};

/* The owner supplies at least one block, zeroed and best aligned to its size. */
struct sketch {
    struct sketch_block *blocks;
    uint32_t block_count;
};

/* Never less than what was recorded for the hash; collisions can make it more. */
unsigned sketch_estimate(const struct sketch *sketch, uint64_t hash);
/* Lifts the estimate to at least `frequency`, which is 15 at most. */
void sketch_raise(struct sketch *sketch, uint64_t hash, unsigned frequency);
/* Halves every counter, so that old popularity fades. */
void sketch_halve(struct sketch *sketch);

#endif
