/*
 * An io_uring of transfers, used by one thread: kernel workers belong to the thread that submitted,
 * and completions interrupt it.
 */
#ifndef CREMAFS_BACKING_RING_H
#define CREMAFS_BACKING_RING_H

#include "backing/engine.h"

struct ring;

/* Fails where io_uring is forbidden or too old. */
int ring_create(unsigned depth, struct ring **ring);
/* No transfer may be left. Accepts NULL. */
void ring_destroy(struct ring *ring);
/* Readable when a read has ended. */
int ring_fd(const struct ring *ring);
unsigned ring_load(const struct ring *ring);
/* Whether a buffered read waits to be submitted. Only direct reads gain from being batched. */
bool ring_is_urgent(const struct ring *ring);
/* When the last direct transfer ended; 0 while any transfer is in flight. */
uint64_t ring_direct_end_ns(const struct ring *ring);
/* Needs a load below its depth. The transfer starts at the next pump. */
void ring_add(struct ring *ring, struct transfer *transfer);
/* Finishes some of what has ended, and starts what was added. False if it must be called again. */
bool ring_pump(struct ring *ring);

#endif
