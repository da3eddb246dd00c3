/* The files that are read most just now, for `cremactl top`. Any thread may call at any time. */
#ifndef CREMAFS_PAGES_HEAT_H
#define CREMAFS_PAGES_HEAT_H

#include <stdatomic.h>
#include <stdint.h>

enum {
    HEAT_SET_BITS = 6,
    HEAT_WAYS = 4,
    HEAT_SLOTS = HEAT_WAYS << HEAT_SET_BITS
};

/* Ready when zeroed. All accesses are relaxed: a race can only blur a figure. */
struct heat {
    struct heat_slot {
        _Atomic uint64_t file_id;
        _Atomic uint64_t read_bytes, missed_bytes; /* fading sums; no read_bytes means free */
    } slots[HEAT_SLOTS];
};

struct hot_file {
    uint64_t file_id;
    uint64_t read_bytes_a_second, missed_bytes_a_second;
};

void heat_note(struct heat *heat, uint64_t file_id, uint64_t read_bytes, uint64_t missed_bytes);
/* Call it several times a second, from one thread, with the time since the last call. */
void heat_age(struct heat *heat, uint64_t elapsed_ns);
/* Gives up to `limit` files, the hottest first. Returns their number. */
unsigned heat_hottest(const struct heat *heat, struct hot_file *files, unsigned limit);

#endif
