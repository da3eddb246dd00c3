/*
 * Gradient ascent on the hit ratio. Comparing the hit ratios of successive samples takes many laps
 * a step, and mistakes a change of workload for the effect of the last step. This climber reads
 * the slope from single requests instead, and each moves the border by at most about one entry.
 *
 * For the window:      a miss on a key that was only just rejected
 *                      a miss that plain LRU would have hit; a weak pull that finds distant peaks
 * For the main space:  a miss on a key that was only just evicted
 *                      a hit in probation; the only evidence in a loop, where nothing is evicted
 */
#include "climber.h"

#define LRU_HIT_STEP 0.03
#define PROBATION_HIT_STEP 0.15
/* Some main space must remain, to show when it is wanted again. */
#define LARGEST_SHARE 0.98

static double step(double share, uint64_t capacity, double entries)
{
    share += entries / (double)capacity;
    if (share < 0)
        return 0;
    return share < LARGEST_SHARE ? share : LARGEST_SHARE;
}

double climb_after_miss(double share, uint64_t capacity, const struct recollection *known)
{
    double entries = (int)known->just_rejected - (int)known->just_evicted;

    if (known->gap < LAP_TICKS)
        entries += LRU_HIT_STEP;
    return step(share, capacity, entries);
}

double climb_after_probation_hit(double share, uint64_t capacity, uint64_t probation_entries)
{
    /* Scaled to the hits that a slice of probation as large as a shadow gets. */
    double slices = (double)probation_entries * SHADOW_DIVISOR / (double)capacity;

    return step(share, capacity, -PROBATION_HIT_STEP / (slices > 1 ? slices : 1));
}
