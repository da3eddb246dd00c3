/*
 * Drops the backing's own kernel copy of pages that we keep, so that they are in memory once.
 * It works in batches, because waking a thread for each read would cost more than the drop.
 */
#ifndef CREMAFS_BACKING_DROPPER_H
#define CREMAFS_BACKING_DROPPER_H

#include "backing/descriptor.h"

struct dropper;

/* Returns NULL without memory. */
struct dropper *dropper_create(void);
/* Never blocks. While the backing hangs, ranges past a bound are left to the kernel's reclaim. */
void dropper_add(struct dropper *dropper, struct descriptor *source, uint64_t offset,
                 uint64_t length);
/* Returns false if the deadline came first. */
bool dropper_drain(struct dropper *dropper, uint64_t deadline_ns);
/* Accepts NULL. */
void dropper_destroy(struct dropper *dropper);

#endif
