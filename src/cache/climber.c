/*
 * After each sample the window's share moves by one step, and turns round if the hit ratio fell.
 * The step decays so that the share settles, and restarts when the workload changes.
 */
#include "climber.h"

#define FIRST_SHARE 0.01
#define LARGEST_SHARE 0.8
#define FIRST_STEP 0.0625
#define STEP_DECAY 0.98
#define RESTART_CHANGE 0.05
#define SAMPLE_REQUESTS_PER_ENTRY 10

void climber_init(struct climber *climber)
{
    *climber = (struct climber){.share = FIRST_SHARE, .step = -FIRST_STEP};
}

bool climber_record(struct climber *climber, bool hit, uint64_t entries)
{
    climber->hits += hit;
    if (++climber->requests < SAMPLE_REQUESTS_PER_ENTRY * entries)
        return false;

    double hit_ratio = (double)climber->hits / (double)climber->requests;
    double change = hit_ratio - climber->previous_hit_ratio;
    double move = change >= 0 ? climber->step : -climber->step;

    if (change >= RESTART_CHANGE || change <= -RESTART_CHANGE)
        climber->step = move > 0 ? FIRST_STEP : -FIRST_STEP;
    else
        climber->step = move * STEP_DECAY;
    climber->share += move;
    if (climber->share < 0)
        climber->share = 0;
    if (climber->share > LARGEST_SHARE)
        climber->share = LARGEST_SHARE;
    climber->previous_hit_ratio = hit_ratio;
    climber->hits = climber->requests = 0;
    return true;
}
