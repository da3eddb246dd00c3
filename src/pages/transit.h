/*
 * Bounds the memory of the reads that wait for the backing. Those past the limit queue.
 *
 * A stalled read (see load.h) keeps its memory, but leaves its room to others. While many are
 * stalled, that room is only for files that have answered since. Any other read is handed back
 * with `wants_probe`, and so waits on a thread, where it holds no pages.
 */
#ifndef CREMAFS_PAGES_TRANSIT_H
#define CREMAFS_PAGES_TRANSIT_H

#include "pages/state.h"

/* Calls the read's `start`, or its `done`, on this thread or another. */
void transit_enter(struct transit *transit, struct read *read);
/* Accepts a read that was never let in. */
void transit_leave(struct transit *transit, struct read *read);
void transit_tick(struct transit *transit);

#endif
