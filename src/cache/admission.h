/* Decides whether a candidate from the window takes a victim's place in the main space. */
#ifndef CREMA_CACHE_ADMISSION_H
#define CREMA_CACHE_ADMISSION_H

#include "usage.h"

enum {
    PANEL_COUNT = 2,
    PANEL_TRIALS = 64,
    WATCH_SLOTS = 4096,
};

/* A disputed pair, watched until one of the two is used again. */
struct trial {
    uint64_t candidate_hash, victim_hash;
    bool open;
};

/* Judges one kind of dispute. */
struct panel {
    struct trial trials[PANEL_TRIALS]; /* a ring */
    uint8_t watched[WATCH_SLOTS];      /* keys on trial, counted by hash: most uses stop here */
    unsigned next_trial;
    uint64_t disputes_since_trial;
    bool has_last_dispute; /* the last candidate came before this panel */
    int score;             /* trials won by candidates, less those won by victims */
};

/* Starts zeroed, but for `random`, which takes any seed. */
struct admission {
    struct panel panels[PANEL_COUNT];
    uint64_t random;
};

bool admission_admit(struct admission *admission, const struct use_clock *clock, uint64_t capacity,
                     const struct policy_node *candidate, const struct policy_node *victim);
/* The same verdict, but for chance. It changes nothing. */
bool admission_forecast(const struct admission *admission, const struct use_clock *clock,
                        const struct policy_node *candidate, const struct policy_node *victim);
/* These shared the last verdict, so they count as that many more of its disputes. */
void admission_note_followers(struct admission *admission, uint64_t count);
/* Reports a use of any key, resident or not. */
void admission_observe(struct admission *admission, uint64_t hash);

#endif
