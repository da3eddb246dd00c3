/*
 * TinyLFU's admission, with a second opinion.
 *
 * 1. Frequency. The candidate wins if it was used more often than the victim, not counting the use
 *    that brought it in. Counting that one would evict each page of a loop just before its turn.
 * 2. Recency. A candidate that loses on frequency disputes the verdict if it came back in less
 *    time than the victim has been idle. When the hot set has moved, such candidates are right.
 *    When files are read once an epoch in shuffled order they are wrong: the idle victim is due.
 *    So a sample of disputes goes on trial, and whichever key is used again first wins it.
 *    Disputes are upheld while candidates have been winning their trials.
 * 3. Chance. Colliding keys can inflate a victim's frequency, so a warm candidate sometimes beats
 *    a victim that claims to be as warm or warmer.
 */
#include "admission.h"

enum {
    TRIALS_PER_LAP = 64, /* of disputes; spaced, so that one run of pages is not the whole sample */
    SCORE_LIMIT = 8,     /* this many trials overturn the firmest opinion */
    ESCAPE_FREQUENCY = 6,
    ESCAPE_ODDS = 128,
};

static void close_trial(struct panel *panel, struct trial *trial)
{
    panel->watched[trial->candidate_hash % WATCH_SLOTS]--;
    panel->watched[trial->victim_hash % WATCH_SLOTS]--;
    trial->open = false;
}

static void open_trial(struct panel *panel, uint64_t candidate_hash, uint64_t victim_hash)
{
    struct trial *trial = &panel->trials[panel->next_trial++ % PANEL_TRIALS];

    if (trial->open)
        close_trial(panel, trial);
    *trial = (struct trial){candidate_hash, victim_hash, .open = true};
    panel->watched[candidate_hash % WATCH_SLOTS]++;
    panel->watched[victim_hash % WATCH_SLOTS]++;
    panel->disputes_since_trial = 0;
}

static void settle_trials(struct panel *panel, uint64_t hash)
{
    for (struct trial *trial = panel->trials; trial < panel->trials + PANEL_TRIALS; trial++) {
        if ((hash != trial->candidate_hash && hash != trial->victim_hash) || !trial->open)
            continue;
        int score = panel->score + (hash == trial->candidate_hash ? 1 : -1);
        if (score >= -SCORE_LIMIT && score <= SCORE_LIMIT)
            panel->score = score;
        close_trial(panel, trial);
    }
}

void admission_observe(struct admission *admission, uint64_t hash)
{
    for (int i = 0; i < PANEL_COUNT; i++)
        if (admission->panels[i].watched[hash % WATCH_SLOTS] > 0)
            settle_trials(&admission->panels[i], hash);
}

static bool came_back_sooner(const struct use_clock *clock, const struct policy_node *candidate,
                             const struct policy_node *victim)
{
    /* Rounding alone can part two equal spans by one tick. */
    return candidate->gap < GAP_FOLLOWS && candidate->gap + 1U < idle_ticks(clock, victim);
}

static bool is_lucky(struct admission *admission)
{
    admission->random = admission->random * 6364136223846793005U + 1442695040888963407U;
    return (admission->random >> 33) % ESCAPE_ODDS == 0;
}

void admission_note_followers(struct admission *admission, uint64_t count)
{
    for (int i = 0; i < PANEL_COUNT; i++)
        admission->panels[i].disputes_since_trial += admission->panels[i].has_last_dispute * count;
}

bool admission_forecast(const struct admission *admission, const struct use_clock *clock,
                        const struct policy_node *candidate, const struct policy_node *victim)
{
    unsigned frequency = frequency_now(clock, candidate);
    unsigned victim_frequency = frequency_now(clock, victim);

    return frequency > victim_frequency + 1 ||
           (came_back_sooner(clock, candidate, victim) &&
            admission->panels[frequency > victim_frequency].score >= 0);
}

bool admission_admit(struct admission *admission, const struct use_clock *clock, uint64_t capacity,
                     const struct policy_node *candidate, const struct policy_node *victim)
{
    unsigned frequency = frequency_now(clock, candidate);
    unsigned victim_frequency = frequency_now(clock, victim);

    admission->panels[0].has_last_dispute = admission->panels[1].has_last_dispute = false;
    if (frequency <= victim_frequency + 1 && came_back_sooner(clock, candidate, victim)) {
        /* Near ties and clear defeats on frequency fare differently, so each has its panel. */
        struct panel *panel = &admission->panels[frequency > victim_frequency];
        panel->has_last_dispute = true;
        if (++panel->disputes_since_trial >= capacity / TRIALS_PER_LAP)
            open_trial(panel, candidate->hash, victim->hash);
    }
    return admission_forecast(admission, clock, candidate, victim) ||
           (frequency >= ESCAPE_FREQUENCY && victim_frequency >= frequency && is_lucky(admission));
}
