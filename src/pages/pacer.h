/*
 * Sends fills to one backing filesystem. What a program waits for goes at once. Guesses wait here
 * while the link is busy, since once they are sent nothing can overtake them or call them back.
 */
#ifndef CREMAFS_PAGES_PACER_H
#define CREMAFS_PAGES_PACER_H

#include "backing/engine.h"
#include "predict/bandwidth.h"

struct pacer {
    struct engine *engine;
    _Atomic struct link_sizes sizes; /* may be read without the lock */
    struct lock lock; /* comes after a file's, and before the engine's; guards the rest */
    struct bandwidth bandwidth;
    struct list waiting, flying; /* by their turns, and oldest first */
    uint64_t turn;               /* of the last that left the queue */
    uint64_t flying_bytes;
};

enum pace {
    PACE_UNSENT,
    PACE_WAITING,
    PACE_FLYING,
    PACE_UNCOUNTED /* it is sent, but has stalled or ended */
};

/* Guarded by the pacer's lock, but for the first two. */
struct paced_read {
    struct pacer *pacer;
    struct transfer *transfer;
    struct list link;
    enum pace pace;
    bool is_awaited; /* changed under its file's lock too */
    uint64_t bytes;
    uint64_t turn; /* the pacer's, plus what its descriptor has queued up to and with it */
    struct departure departure;
};

void pacer_init(struct pacer *pacer, struct engine *engine);
void pacer_submit(struct paced_read *read, uint64_t bytes);
/* A program waits for it. It need not have been submitted yet. */
void pacer_hurry(struct paced_read *read);
/* Returns whether it was waiting, and so will never be sent. */
bool pacer_withdraw(struct paced_read *read);
/* Its transfer is done. */
void pacer_finish(struct paced_read *read);

#endif
