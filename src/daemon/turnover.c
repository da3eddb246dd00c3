#include "daemon/turnover.h"

#include "base/units.h"

#define FAST_TURNOVER_NS (60 * SECOND_NS)

bool turnover_is_fast(struct turnover *turnover, struct memory_state memory, uint64_t now_ns)
{
    if (memory.page_cache_bytes == 0)
        return now_ns < turnover->fast_until_ns;
    if (turnover->judged_ns && memory.reclaimed_bytes > turnover->reclaimed_bytes) {
        double share = (double)(memory.reclaimed_bytes - turnover->reclaimed_bytes) /
                       (double)memory.page_cache_bytes;
        if (share * FAST_TURNOVER_NS >= (double)(now_ns - turnover->judged_ns))
            turnover->fast_until_ns = now_ns + FAST_TURNOVER_NS;
    }
    turnover->judged_ns = now_ns;
    turnover->reclaimed_bytes = memory.reclaimed_bytes;
    return now_ns < turnover->fast_until_ns;
}
