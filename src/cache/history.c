/*
 * Three lossy tables answer three questions about a key that misses:
 *
 *   sketch   how often was it used?       8 bytes for each entry of the cache
 *   ghosts   when was it last used?       12.5 bytes, which hold about three ghosts
 *   shadows  has it only just left?       0.4 bytes
 *
 * That is 20.9 bytes, so the cache can shrink by an eighth before the history passes 24 bytes an
 * entry and must be made anew. Resident entries carry their own figures, so a hit touches none of
 * this, and a cache that never fills has no history at all.
 *
 * A lean history has 5.5 bytes of ghosts, and 13.9 in all. The sketch stays whole, because loops
 * many times the cache's size depend on it.
 */
#include "history.h"

#include <stdlib.h>

#include "slots.h"

enum {
    MAX_BYTES_PER_ENTRY = 24,
    FEWEST_ENTRIES = 64,
    SINGLE_USE_SAMPLING = 4,
};

#define MOST_ENTRIES ((uint64_t)UINT32_MAX)

static uint64_t clamp_entries(uint64_t entries)
{
    if (entries < FEWEST_ENTRIES)
        return FEWEST_ENTRIES;
    return entries < MOST_ENTRIES ? entries : MOST_ENTRIES;
}

void history_reset(struct history *history, uint64_t entries, bool lean)
{
    entries = clamp_entries(entries);

    uint32_t blocks = entries / SKETCH_BLOCK_WORDS;
    uint32_t buckets = entries * (lean ? 11 : 25) / 2 / sizeof(struct ghost_bucket);
    uint32_t slots = entries / SHADOW_DIVISOR;
    /* One block more, to align by hand: only calloc gives zeros without touching every page. */
    uint64_t bytes = ((uint64_t)blocks + 1) * sizeof(struct sketch_block) +
                     (uint64_t)buckets * sizeof(struct ghost_bucket) +
                     (uint64_t)slots * 2 * sizeof(uint16_t);
    char *memory = bytes == (size_t)bytes ? calloc(1, bytes) : NULL;
    if (!memory)
        return;

    char *aligned = memory + -(uintptr_t)memory % sizeof(struct sketch_block);
    history_destroy(history);
    *history =
        (struct history){.memory = memory, .bytes = bytes, .entries = entries, .is_lean = lean};
    history->sketch = (struct sketch){(struct sketch_block *)aligned, blocks};
    history->ghosts =
        (struct ghosts){(struct ghost_bucket *)(history->sketch.blocks + blocks), buckets};
    history->rejected = (struct shadow){(uint16_t *)(history->ghosts.buckets + buckets), slots};
    history->evicted = (struct shadow){history->rejected.fingerprints + slots, slots};
}

void history_destroy(struct history *history)
{
    free(history->memory);
    *history = (struct history){0};
}

bool history_is_too_small(const struct history *history, uint64_t entries)
{
    return clamp_entries(entries) > history->entries + history->entries / 2;
}

bool history_is_too_large(const struct history *history, uint64_t entries)
{
    return history->bytes > MAX_BYTES_PER_ENTRY * clamp_entries(entries);
}

/* Zero marks an empty slot. */
static uint16_t shadow_fingerprint(uint64_t hash)
{
    return hash >> 48 | 1;
}

/* Later keys overwrite slots, so a key stays for about as many departures as there are slots. */
static void shadow_add(struct shadow *shadow, uint64_t hash)
{
    shadow->fingerprints[slot_of(hash, shadow->slot_count)] = shadow_fingerprint(hash);
}

static bool shadow_take(struct shadow *shadow, uint64_t hash)
{
    uint16_t *slot = &shadow->fingerprints[slot_of(hash, shadow->slot_count)];

    if (*slot != shadow_fingerprint(hash))
        return false;
    *slot = 0;
    return true;
}

void history_keep_frequency(struct history *history, const struct use_clock *clock,
                            const struct policy_node *node)
{
    unsigned frequency = frequency_now(clock, node);

    if (!history->memory || frequency == 0)
        return;
    /*
     * Most keys are used once, and would fill the sketch with noise. Their ghosts stand for them.
     * A sample still goes in, so that a loop which outlasts the ghosts can earn a place.
     */
    if (frequency > 1 || ++history->single_uses % SINGLE_USE_SAMPLING == 0)
        sketch_raise(&history->sketch, node->hash, frequency);
}

void history_note_rejected(struct history *history, const struct policy_node *node)
{
    if (!history->memory)
        return;
    ghosts_add(&history->ghosts, node->hash, node->last_use);
    shadow_add(&history->rejected, node->hash);
}

/* A victim gets no ghost: its gap will be longer than any later victim's idle time. */
void history_note_evicted(struct history *history, const struct policy_node *node)
{
    if (history->memory)
        shadow_add(&history->evicted, node->hash);
}

struct recollection history_peek(const struct history *history, const struct use_clock *clock,
                                 uint64_t hash)
{
    struct recollection known = {.gap = GAP_UNKNOWN};
    unsigned last_use;

    if (!history->memory)
        return known;
    known.frequency = sketch_estimate(&history->sketch, hash);
    if (ghosts_find(&history->ghosts, hash, &last_use)) {
        unsigned gap = ticks_between(last_use, clock->stamp);
        if (gap < GAP_FOLLOWS)
            known.gap = gap;
        if (known.frequency == 0)
            known.frequency = 1;
    }
    return known;
}

struct recollection history_recall(struct history *history, const struct use_clock *clock,
                                   uint64_t hash)
{
    struct recollection known = history_peek(history, clock, hash);
    unsigned last_use;

    if (!history->memory)
        return known;
    ghosts_take(&history->ghosts, hash, &last_use);
    known.just_rejected = shadow_take(&history->rejected, hash);
    known.just_evicted = shadow_take(&history->evicted, hash);
    return known;
}

void history_age(struct history *history)
{
    sketch_halve(&history->sketch);
}
