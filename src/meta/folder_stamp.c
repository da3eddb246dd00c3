#include "meta/folder_stamp.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/clock.h"

enum {
    NOT_ZERO = 2
};

uint32_t digest_add(uint32_t digest, uint64_t part, bool is_provisional)
{
    uint32_t mixed = (uint32_t)XXH3_64bits_withSeed(&part, sizeof(part), digest) << 2 | NOT_ZERO;
    return mixed | (digest & DIGEST_IS_PROVISIONAL) | (is_provisional ? DIGEST_IS_PROVISIONAL : 0);
}

/* As for files, the backing's clock is believed only when it says that a change is old. */
void folder_stamp_update(struct folder_stamp *stamp, const struct status *old,
                         const struct status *status, uint64_t changed_ns)
{
    uint64_t granularity_ns = status_granularity_ns(status);
    uint64_t mtime_ns = timespec_to_ns(status->stat.st_mtim);
    bool is_first = !stamp->any;
    bool has_changed = mtime_ns != timespec_to_ns(old->stat.st_mtim);

    if (is_first || has_changed)
        stamp->seen_ns = status->asked_ns;
    bool is_racy = mtime_ns + granularity_ns > clock_wall_ns() &&
                   status->asked_ns < stamp->seen_ns + granularity_ns;
    stamp->any = digest_add(0, mtime_ns, is_racy);
    if (is_first || stamp->outside & DIGEST_IS_PROVISIONAL ||
        (has_changed && changed_ns < old->asked_ns))
        stamp->outside = stamp->any;
}
