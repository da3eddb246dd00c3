/* TinyLFU's frequency sketch: how often each key was used lately, in 8 bytes a key. */
#ifndef CREMA_CACHE_SKETCH_H
#define CREMA_CACHE_SKETCH_H

#include <stdint.h>

enum {
    SKETCH_MAX_FREQUENCY = 15
};

/* A zeroed sketch is valid: it records nothing and estimates 0. */
struct sketch {
    uint64_t *words;
    uint64_t word_count; /* a power of two */
};

/* Makes an empty sketch for this many keys. Returns 0 or -ENOMEM. */
int sketch_init(struct sketch *sketch, uint64_t keys);
void sketch_destroy(struct sketch *sketch);

/* Never less than what was recorded for the hash; collisions can make it more. */
unsigned sketch_estimate(const struct sketch *sketch, uint64_t hash);
/* Lifts the estimate to at least `frequency`. */
void sketch_raise(struct sketch *sketch, uint64_t hash, unsigned frequency);
/* Halves every counter, so that old popularity fades. */
void sketch_halve(struct sketch *sketch);

#endif
