/*
 * A count-min sketch of 4-bit counters. A key has four counters, all in one 64-byte block, so an
 * operation touches one cache line. The estimate is the least of the four. Raising lifts only the
 * counters that are too low (a conservative update), which keeps keys from inflating each other.
 *
 * The top 20 bits of the hash choose one of the 32 counters in each quarter of the block.
 */
#include "sketch.h"

#include "slots.h"

enum {
    DEPTH = 4,
    COUNTER_MAX = 15,
};

struct counter {
    uint64_t *word;
    unsigned shift;
};

static struct counter locate(const struct sketch *sketch, uint64_t hash, unsigned row)
{
    struct sketch_block *block = &sketch->blocks[slot_of(hash, sketch->block_count)];
    unsigned choice = (hash >> (44 + 5 * row)) & 31;

    return (struct counter){&block->words[2 * row + choice / 16], 4 * (choice % 16)};
}

static unsigned value_of(struct counter counter)
{
    return (*counter.word >> counter.shift) & COUNTER_MAX;
}

unsigned sketch_estimate(const struct sketch *sketch, uint64_t hash)
{
    unsigned least = COUNTER_MAX;

    for (unsigned row = 0; row < DEPTH; row++) {
        unsigned value = value_of(locate(sketch, hash, row));
        if (value < least)
            least = value;
    }
    return least;
}

void sketch_raise(struct sketch *sketch, uint64_t hash, unsigned frequency)
{
    for (unsigned row = 0; row < DEPTH; row++) {
        struct counter counter = locate(sketch, hash, row);
        unsigned value = value_of(counter);
        if (value < frequency)
            *counter.word += (uint64_t)(frequency - value) << counter.shift;
    }
}

void sketch_halve(struct sketch *sketch)
{
    for (uint32_t block = 0; block < sketch->block_count; block++) {
        uint64_t *words = sketch->blocks[block].words;
        for (int i = 0; i < SKETCH_BLOCK_WORDS; i++)
            words[i] = (words[i] >> 1) & 0x7777777777777777;
    }
}
