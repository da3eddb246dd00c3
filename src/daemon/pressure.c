#include "daemon/pressure.h"

#include <inttypes.h>

#include "base/log.h"

#define CALM_NS (3 * SECOND_NS) /* without a squeeze, before the ceiling rises */
#define LEAST_RISE_BYTES (4 * MIB)
#define MOST_JITTER_BYTES (64 * MIB)

/* Each is a divisor. */
enum {
    STALL_SHARE = 10, /* of the time, from which on waiting for memory counts as pressure */
    FALL_SHARE = 8,
    RISE_SHARE = 16,
    JITTER_SHARE = 64
};

void pressure_init(struct pressure *pressure, uint64_t floor_bytes)
{
    *pressure = (struct pressure){.floor_bytes = floor_bytes, .ceiling_bytes = MEMORY_PLENTY_BYTES};
}

static bool is_stalling(const struct pressure *pressure, uint64_t stalled_us, uint64_t now_ns)
{
    uint64_t passed_us = (now_ns - pressure->judged_ns) / MICROSECOND_NS;
    return pressure->stalled_us && stalled_us > pressure->stalled_us &&
           stalled_us - pressure->stalled_us >= passed_us / STALL_SHARE;
}

bool pressure_is_calm(const struct pressure *pressure, uint64_t now_ns)
{
    return now_ns >= pressure->squeezed_ns + CALM_NS;
}

static uint64_t wanted_ceiling(const struct pressure *pressure, struct memory_state memory,
                               uint64_t used_bytes, uint64_t now_ns)
{
    int64_t room_bytes = (int64_t)used_bytes + memory.spare_bytes;
    uint64_t wanted = pressure->ceiling_bytes;

    if (is_stalling(pressure, memory.stalled_us, now_ns))
        wanted = min_u64(wanted, used_bytes) / FALL_SHARE * (FALL_SHARE - 1);
    else if (pressure_is_calm(pressure, now_ns))
        wanted += max_u64(wanted / RISE_SHARE, LEAST_RISE_BYTES);
    wanted = min_u64(min_u64(wanted, MEMORY_PLENTY_BYTES), room_bytes > 0 ? room_bytes : 0);
    return max_u64(wanted / MIB * MIB, pressure->floor_bytes);
}

/* One line when a spell of pressure begins, and one when it is over. */
static void report(struct pressure *pressure, uint64_t used_bytes)
{
    if (!pressure->held_before_bytes && pressure->ceiling_bytes < used_bytes) {
        log_line("memory is short, so the cache shrinks from %" PRIu64 " MiB", used_bytes / MIB);
        pressure->held_before_bytes = used_bytes;
    } else if (pressure->held_before_bytes &&
               pressure->ceiling_bytes >= pressure->held_before_bytes) {
        log_info("memory is no longer short");
        pressure->held_before_bytes = 0;
    }
}

bool pressure_judge(struct pressure *pressure, struct memory_state memory, uint64_t used_bytes,
                    uint64_t now_ns)
{
    uint64_t old = pressure->ceiling_bytes;
    uint64_t wanted = wanted_ceiling(pressure, memory, used_bytes, now_ns);
    uint64_t distance = max_u64(wanted, old) - min_u64(wanted, old);

    if (memory.spare_bytes < 0 || is_stalling(pressure, memory.stalled_us, now_ns))
        pressure->squeezed_ns = now_ns;
    pressure->judged_ns = now_ns;
    pressure->stalled_us = memory.stalled_us;
    /* Spare memory never stands still, and each move of the ceiling disturbs the policy. */
    if (distance <= min_u64(old / JITTER_SHARE, MOST_JITTER_BYTES))
        return false;
    pressure->ceiling_bytes = wanted;
    report(pressure, used_bytes);
    return true;
}
