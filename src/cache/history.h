/* All that the policy remembers of keys that have left the cache, in one allocation. */
#ifndef CREMA_CACHE_HISTORY_H
#define CREMA_CACHE_HISTORY_H

#include <stddef.h>

#include "ghosts.h"
#include "sketch.h"
#include "usage.h"

enum {
    SHADOW_DIVISOR = 10 /* a shadow has one slot for this many entries of the cache */
};

/* The keys that most recently left one side of the cache: those that a larger one would hold. */
struct shadow {
    uint16_t *fingerprints;
    uint32_t slot_count;
};

/* A zeroed history is valid, and remembers nothing. */
struct history {
    void *memory;
    size_t bytes;
    uint64_t entries; /* the size of cache that it was made for */
    bool is_lean;
    struct sketch sketch;
    struct ghosts ghosts;
    struct shadow rejected, evicted;
    unsigned single_uses;
};

/* What is known of a key that comes back. */
struct recollection {
    unsigned frequency;
    unsigned gap;
    bool just_rejected, just_evicted;
};

/* Starts afresh for a cache of this many entries. Without memory the history stays as it was. */
void history_reset(struct history *history, uint64_t entries, bool lean);
void history_destroy(struct history *history);
bool history_is_too_small(const struct history *history, uint64_t entries);
/* True if it takes more than 24 bytes an entry. */
bool history_is_too_large(const struct history *history, uint64_t entries);

/* The node has left, for whatever reason. */
void history_keep_frequency(struct history *history, const struct use_clock *clock,
                            const struct policy_node *node);
/* The node has left from the window, or from the main space, for lack of room. */
void history_note_rejected(struct history *history, const struct policy_node *node);
void history_note_evicted(struct history *history, const struct policy_node *node);

/* The frequency and the gap alone. It changes nothing. */
struct recollection history_peek(const struct history *history, const struct use_clock *clock,
                                 uint64_t hash);
/* For a key that is entering the cache. */
struct recollection history_recall(struct history *history, const struct use_clock *clock,
                                   uint64_t hash);
void history_age(struct history *history);

#endif
