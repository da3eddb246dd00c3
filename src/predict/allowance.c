#include "predict/allowance.h"

#include <stddef.h>

#define FIRST_BYTES MIB
#define MOST_BYTES (16 * MIB)
#define LEAST_READ_BYTES (4 * KIB)

enum {
    EARNED_PER_READ = 4
};

static struct allowance *allowance_of(struct allowances *allowances, uint32_t kind)
{
    struct allowance *set =
        &allowances->slots[(size_t)(kind % (ALLOWANCE_SLOTS / ALLOWANCE_WAYS)) * ALLOWANCE_WAYS];
    struct allowance *idlest = set;

    for (struct allowance *allowance = set; allowance < set + ALLOWANCE_WAYS; allowance++) {
        if (allowance->used_turn && allowance->kind == kind) {
            allowance->used_turn = ++allowances->turn;
            return allowance;
        }
        if (allowance->used_turn < idlest->used_turn)
            idlest = allowance;
    }
    *idlest = (struct allowance){kind, ++allowances->turn, .bytes = FIRST_BYTES};
    return idlest;
}

void allowance_earn(struct allowances *allowances, uint32_t kind, uint64_t read_bytes)
{
    struct allowance *allowance = allowance_of(allowances, kind);
    allowance->bytes = min_u64(
        MOST_BYTES, allowance->bytes + EARNED_PER_READ * max_u64(read_bytes, LEAST_READ_BYTES));
}

bool allowance_covers(struct allowances *allowances, uint32_t kind, uint64_t bytes)
{
    struct allowance *allowance = allowance_of(allowances, kind);

    if (bytes > 0)
        allowance->last_wanted_bytes = bytes;
    return allowance->last_wanted_bytes <= allowance->bytes;
}

bool allowance_spend(struct allowances *allowances, uint32_t kind, uint64_t bytes)
{
    bool is_covered = allowance_covers(allowances, kind, bytes);

    if (is_covered)
        allowance_of(allowances, kind)->bytes -= bytes;
    return is_covered;
}
