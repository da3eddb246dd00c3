/* The table's writing side. table.h describes the layout. */
#include "table.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

enum {
    ENTRIES_PER_BUCKET_MAX = 5,
    OVERFLOW_STUCK = 255, /* a count that got this far is no longer exact, and stays */
};

static struct table_array *own_array(const struct table *table)
{
    return atomic_load_explicit(&table->array, memory_order_relaxed);
}

static uint64_t own_control(const struct bucket *bucket)
{
    return atomic_load_explicit(&bucket->control, memory_order_relaxed);
}

static void set_control(struct bucket *bucket, uint64_t control)
{
    atomic_store_explicit(&bucket->control, control, memory_order_release);
}

static void add_overflow(struct bucket *bucket, int change)
{
    uint64_t control = own_control(bucket);
    if (control >> BUCKET_OVERFLOW_SHIFT != OVERFLOW_STUCK)
        set_control(bucket, control + ((uint64_t)change << BUCKET_OVERFLOW_SHIFT));
}

static void place(struct table_array *array, struct entry *entry)
{
    uint64_t hash = entry->node.hash;

    for (size_t index = table_home(array, hash);; index = table_next(array, index)) {
        struct bucket *bucket = &array->buckets[index];
        uint64_t control = own_control(bucket);
        uint64_t free_slots = bucket_matches(control, 0);
        if (free_slots) {
            unsigned slot = (unsigned)__builtin_ctzll(free_slots) / 8;
            /* Orders the entry's contents before a reader's sight of it. */
            atomic_store_explicit(&bucket->slots[slot], entry, memory_order_release);
            set_control(bucket, control | table_tag(hash) << (8 * slot));
            return;
        }
        add_overflow(bucket, 1);
    }
}

/* Moves to an array with room for a third more than is needed. */
static int rebuild(struct table *table, size_t needed)
{
    size_t bucket_count = needed * 4 / 3 / ENTRIES_PER_BUCKET_MAX + 1;
    if (bucket_count > UINT32_MAX)
        return -ENOMEM;
    size_t bytes = sizeof(struct table_array) + bucket_count * sizeof(struct bucket);
    struct table_array *array = aligned_alloc(CACHE_LINE_BYTES, bytes);
    if (!array)
        return -ENOMEM;
    memset(array, 0, bytes);
    array->bucket_count = bucket_count;

    size_t cursor = 0;
    for (struct entry *entry; (entry = table_iterate(table, &cursor));)
        place(array, entry);
    atomic_store(&table->array, array);
    return 0;
}

static size_t capacity(const struct table_array *array)
{
    return array ? array->bucket_count * ENTRIES_PER_BUCKET_MAX : 0;
}

int table_reserve(struct table *table, struct table_array **old)
{
    struct table_array *array = own_array(table);

    *old = NULL;
    if (table->count + table->reserved >= capacity(array)) {
        int error = rebuild(table, table->count + table->reserved);
        if (error)
            return error;
        *old = array;
    }
    table->reserved++;
    return 0;
}

void table_unreserve(struct table *table)
{
    assert(table->reserved > 0);
    table->reserved--;
}

void table_add(struct table *table, struct entry *entry)
{
    table_unreserve(table);
    table->count++;
    place(own_array(table), entry);
}

/* Returns the bucket of an entry that is present. */
static size_t locate(const struct table_array *array, const struct entry *entry, unsigned *slot)
{
    for (size_t index = table_home(array, entry->node.hash);; index = table_next(array, index)) {
        const struct bucket *bucket = &array->buckets[index];
        uint64_t bits = bucket_matches(own_control(bucket), table_tag(entry->node.hash));
        for (; bits; bits &= bits - 1) {
            *slot = (unsigned)__builtin_ctzll(bits) / 8;
            if (atomic_load_explicit(&bucket->slots[*slot], memory_order_relaxed) == entry)
                return index;
        }
    }
}

void table_replace(struct table *table, const struct entry *old, struct entry *fresh)
{
    struct table_array *array = own_array(table);
    unsigned slot;
    size_t found = locate(array, old, &slot);
    struct bucket *bucket = &array->buckets[found];

    atomic_store(&bucket->slots[slot], fresh);
    if (fresh)
        return;
    set_control(bucket, own_control(bucket) & ~(UINT64_C(0xff) << (8 * slot)));
    for (size_t i = table_home(array, old->node.hash); i != found; i = table_next(array, i))
        add_overflow(&array->buckets[i], -1);
    table->count--;
}

struct table_array *table_trim(struct table *table)
{
    struct table_array *array = own_array(table);
    bool mostly_empty =
        (table->count + table->reserved + ENTRIES_PER_BUCKET_MAX) * 2 < capacity(array);

    return mostly_empty && rebuild(table, table->count + table->reserved) == 0 ? array : NULL;
}

struct table_array *table_presize(struct table *table, size_t count)
{
    struct table_array *array = own_array(table);
    return count > capacity(array) && rebuild(table, count) == 0 ? array : NULL;
}

struct entry *table_iterate(const struct table *table, size_t *cursor)
{
    const struct table_array *array = own_array(table);

    while (array && *cursor < array->bucket_count * BUCKET_SLOTS) {
        size_t at = (*cursor)++;
        struct entry *entry = atomic_load_explicit(
            &array->buckets[at / BUCKET_SLOTS].slots[at % BUCKET_SLOTS], memory_order_relaxed);
        if (entry)
            return entry;
    }
    return NULL;
}

size_t table_probe_length(const struct table *table, const struct entry *entry)
{
    const struct table_array *array = own_array(table);
    unsigned slot;
    size_t found = locate(array, entry, &slot);

    return (found + array->bucket_count - table_home(array, entry->node.hash)) %
               array->bucket_count +
           1;
}
