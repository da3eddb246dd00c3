/*
 * A set-associative table of byte counts that fade exponentially, so that a count divided by the
 * time constant is a rate. A file that is not in its set takes the coldest way. A scan of many
 * files therefore churns one way of each set, and leaves the hot files in the others alone.
 */
#include "pages/heat.h"

#include "base/mix.h"
#include "base/units.h"

#define FADE_SECONDS 2

static uint64_t peek(const _Atomic uint64_t *value)
{
    return atomic_load_explicit(value, memory_order_relaxed);
}

static void set(_Atomic uint64_t *value, uint64_t to)
{
    atomic_store_explicit(value, to, memory_order_relaxed);
}

void heat_note(struct heat *heat, uint64_t file_id, uint64_t read_bytes, uint64_t missed_bytes)
{
    struct heat_slot *ways =
        &heat->slots[(file_id * GOLDEN_RATIO >> (64 - HEAT_SET_BITS)) * HEAT_WAYS];
    struct heat_slot *coldest = ways;

    for (struct heat_slot *slot = ways; slot < ways + HEAT_WAYS; slot++) {
        if (peek(&slot->file_id) == file_id) {
            atomic_fetch_add_explicit(&slot->read_bytes, read_bytes, memory_order_relaxed);
            if (missed_bytes)
                atomic_fetch_add_explicit(&slot->missed_bytes, missed_bytes, memory_order_relaxed);
            return;
        }
        if (peek(&slot->read_bytes) < peek(&coldest->read_bytes))
            coldest = slot;
    }
    set(&coldest->file_id, file_id);
    set(&coldest->read_bytes, read_bytes);
    set(&coldest->missed_bytes, missed_bytes);
}

static void fade(_Atomic uint64_t *sum, double kept_share)
{
    uint64_t old = peek(sum);

    while (old &&
           !atomic_compare_exchange_weak_explicit(sum, &old, (uint64_t)((double)old * kept_share),
                                                  memory_order_relaxed, memory_order_relaxed))
        continue;
}

void heat_age(struct heat *heat, uint64_t elapsed_ns)
{
    const uint64_t fade_ns = FADE_SECONDS * SECOND_NS;
    double kept_share = 1 - (double)min_u64(elapsed_ns, fade_ns) / (double)fade_ns;

    for (struct heat_slot *slot = heat->slots; slot < heat->slots + HEAT_SLOTS; slot++) {
        fade(&slot->read_bytes, kept_share);
        fade(&slot->missed_bytes, kept_share);
    }
}

unsigned heat_hottest(const struct heat *heat, struct hot_file *files, unsigned limit)
{
    unsigned count = 0;

    for (const struct heat_slot *slot = heat->slots; slot < heat->slots + HEAT_SLOTS; slot++) {
        uint64_t rate = peek(&slot->read_bytes) / FADE_SECONDS;
        if (rate == 0)
            continue;
        unsigned place = count;
        for (; place > 0 && files[place - 1].read_bytes_a_second < rate; place--)
            if (place < limit)
                files[place] = files[place - 1];
        if (place < limit)
            files[place] = (struct hot_file){
                .file_id = peek(&slot->file_id),
                .read_bytes_a_second = rate,
                .missed_bytes_a_second = min_u64(rate, peek(&slot->missed_bytes) / FADE_SECONDS),
            };
        count += count < limit;
    }
    return count;
}
