/*
 * A hash table of entries with one writer at a time and any number of readers, who take no lock.
 *
 * A bucket is one cache line: seven entry pointers, a tag byte of each one's hash, and a count of
 * the entries that found it full and went on to a later bucket. A search ends at the first bucket
 * whose count is zero, so removal leaves no tombstones, and a hit usually reads one bucket and one
 * entry. Entries never move within an array. To resize, the writer fills a new array and publishes
 * it; the old one is left as it was for the readers still in it.
 *
 * Arrays grow by a third at five entries a bucket, which costs 13 to 17 bytes an entry.
 */
#ifndef CREMA_CACHE_TABLE_H
#define CREMA_CACHE_TABLE_H

#include "entry.h"

#include <stdalign.h>

enum {
    CACHE_LINE_BYTES = 64,
    BUCKET_SLOTS = 7,
    BUCKET_OVERFLOW_SHIFT = 8 * BUCKET_SLOTS,
};

struct bucket {
    /* Byte i is slot i's tag, or 0 if it is free. The top byte is the overflow count. */
    alignas(CACHE_LINE_BYTES) _Atomic uint64_t control;
    _Atomic(struct entry *) slots[BUCKET_SLOTS];
};

struct table_array {
    struct retired retired;
    size_t bucket_count;
    struct bucket buckets[];
};

/* Zeroed memory is an empty table. */
// NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): keeps writers off the readers' lines
struct table {
    _Atomic(struct table_array *) array;
    /* The writer's, on a line that readers leave alone. */
    alignas(CACHE_LINE_BYTES) size_t count;
    size_t reserved;
};

/* The hash's low bits choose the shard, bits 8 to 14 the tag, and the high half the bucket. */
static inline uint64_t table_tag(uint64_t hash)
{
    return ((hash >> 8) & 0x7f) | 0x80;
}

static inline size_t table_home(const struct table_array *array, uint64_t hash)
{
    return (size_t)(((hash >> 32) * array->bucket_count) >> 32);
}

static inline size_t table_next(const struct table_array *array, size_t index)
{
    return index + 1 < array->bucket_count ? index + 1 : 0;
}

/* Sets the top bit of each tag byte that equals `tag`, and rarely that of a neighbour. */
static inline uint64_t bucket_matches(uint64_t control, uint64_t tag)
{
    const uint64_t ones = UINT64_C(0x0001010101010101);
    uint64_t difference = control ^ (tag * ones);
    return (difference - ones) & ~difference & (ones << 7);
}

static inline __attribute__((always_inline)) struct entry *
table_search(const struct table *table, const struct key *key, bool by_hash)
{
    const struct table_array *array = atomic_load(&table->array);
    if (!array)
        return NULL;

    size_t index = table_home(array, key->hash);
    for (size_t left = array->bucket_count; left > 0; left--) {
        const struct bucket *bucket = &array->buckets[index];
        uint64_t control = atomic_load(&bucket->control);
        for (uint64_t bits = bucket_matches(control, table_tag(key->hash)); bits;
             bits &= bits - 1) {
            struct entry *entry = atomic_load(&bucket->slots[(unsigned)__builtin_ctzll(bits) / 8]);
            if (entry && (by_hash ? entry->node.hash == key->hash : entry_has_key(entry, key)))
                return entry;
        }
        if (control >> BUCKET_OVERFLOW_SHIFT == 0)
            break;
        index = table_next(array, index);
    }
    return NULL;
}

static inline void table_prefetch(const struct table *table, uint64_t hash)
{
    const struct table_array *array = atomic_load(&table->array);
    if (array)
        __builtin_prefetch(&array->buckets[table_home(array, hash)]);
}

/* The first entry that a search would look at: nine times in ten, the one that it is after. */
static inline struct entry *table_guess(const struct table *table, uint64_t hash)
{
    const struct table_array *array = atomic_load(&table->array);
    if (!array)
        return NULL;

    const struct bucket *bucket = &array->buckets[table_home(array, hash)];
    uint64_t bits = bucket_matches(atomic_load(&bucket->control), table_tag(hash));
    return bits ? atomic_load(&bucket->slots[(unsigned)__builtin_ctzll(bits) / 8]) : NULL;
}

static inline struct entry *table_find(const struct table *table, const struct key *key)
{
    return table_search(table, key, false);
}

static inline struct entry *table_find_hash(const struct table *table, uint64_t hash)
{
    return table_search(table, &(struct key){.hash = hash}, true);
}

/*
 * Makes room for one table_add, which then cannot fail. Sets *old to an array that this replaced,
 * for the caller to free when no reader is in it, or to NULL.
 */
int table_reserve(struct table *table, struct table_array **old);
void table_unreserve(struct table *table);
/* Uses up a reservation. The key must be absent. */
void table_add(struct table *table, struct entry *entry);
/* Puts `fresh`, which has the same key or is NULL, in the place of `old`. */
void table_replace(struct table *table, const struct entry *old, struct entry *fresh);
/* Shrinks a mostly empty table if memory allows. Returns the replaced array, or NULL. */
struct table_array *table_trim(struct table *table);
/* The same for growing, so that it holds this many entries. */
struct table_array *table_presize(struct table *table, size_t count);

/* Returns each entry in turn, then NULL. Start *cursor at 0. */
struct entry *table_iterate(const struct table *table, size_t *cursor);
/* How many buckets a search for a present entry reads. */
size_t table_probe_length(const struct table *table, const struct entry *entry);

#endif
