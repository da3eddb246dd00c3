/*
 * A count-min sketch of 4-bit counters. A key has four counters, all in one 64-byte block, so an
 * operation touches one cache line. The estimate is the least of the four.
 *
 * The low bits of the hash choose the block. Its top 20 bits choose one of the 32 counters in each
 * quarter of that block.
 */
#include "sketch.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum {
    DEPTH = 4,
    BLOCK_WORDS = 8,
    BLOCK_BYTES = 64,
};

struct counter {
    uint64_t *word;
    unsigned shift;
};

static struct counter locate(const struct sketch *sketch, uint64_t hash, unsigned row)
{
    uint64_t block = (hash * BLOCK_WORDS) & (sketch->word_count - 1);
    unsigned choice = (hash >> (44 + 5 * row)) & 31;

    return (struct counter){&sketch->words[block + 2 * row + choice / 16], 4 * (choice % 16)};
}

static unsigned value_of(struct counter counter)
{
    return (*counter.word >> counter.shift) & SKETCH_MAX_FREQUENCY;
}

int sketch_init(struct sketch *sketch, uint64_t keys)
{
    uint64_t word_count = BLOCK_WORDS;

    while (word_count < keys)
        word_count *= 2;
    uint64_t *words = aligned_alloc(BLOCK_BYTES, word_count * sizeof(*words));
    if (!words)
        return -ENOMEM;
    memset(words, 0, word_count * sizeof(*words));
    *sketch = (struct sketch){words, word_count};
    return 0;
}

void sketch_destroy(struct sketch *sketch)
{
    free(sketch->words);
    *sketch = (struct sketch){0};
}

unsigned sketch_estimate(const struct sketch *sketch, uint64_t hash)
{
    unsigned least = SKETCH_MAX_FREQUENCY;

    if (!sketch->words)
        return 0;
    for (unsigned row = 0; row < DEPTH; row++) {
        unsigned value = value_of(locate(sketch, hash, row));
        if (value < least)
            least = value;
    }
    return least;
}

void sketch_raise(struct sketch *sketch, uint64_t hash, unsigned frequency)
{
    if (!sketch->words)
        return;
    if (frequency > SKETCH_MAX_FREQUENCY)
        frequency = SKETCH_MAX_FREQUENCY;
    for (unsigned row = 0; row < DEPTH; row++) {
        struct counter counter = locate(sketch, hash, row);
        unsigned value = value_of(counter);
        if (value < frequency)
            *counter.word += (uint64_t)(frequency - value) << counter.shift;
    }
}

void sketch_halve(struct sketch *sketch)
{
    for (uint64_t i = 0; i < sketch->word_count; i++)
        sketch->words[i] = (sketch->words[i] >> 1) & 0x7777777777777777;
}
