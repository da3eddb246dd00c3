/*
 * Memory for the data of writes in progress.
 *
 * Large ones go in the slots of one mapping, whose huge pages the kernel pins and copies faster.
 * Their data starts on a page boundary, or it would span one page more than a FUSE backing takes
 * in one call. Slots are reused, since faulting in a new one costs more than filling it.
 */
#ifndef CREMAFS_KERNEL_PAYLOAD_H
#define CREMAFS_KERNEL_PAYLOAD_H

#include "base/lock.h"

#define LARGE_WRITE_BYTES (256 * KIB)

/* Ready when zeroed. */
struct payloads {
    struct lock lock; /* a leaf; guards the rest */
    char *mapping;    /* NULL until the first large write */
    /* A bit for each slot: in use now, at some time since the last tick, and in the tick before. */
    uint32_t taken, recently_taken, formerly_taken;
};

void payloads_free(struct payloads *payloads);
/* Gives back the memory of slots that were not needed since the last tick. */
void payloads_tick(struct payloads *payloads);

/* Returns NULL without memory. */
char *payload_copy(struct payloads *payloads, const char *data, size_t size);
/* A buffer for any request, so placed that a write's data needs no copy. NULL if none is left. */
char *payload_request_buffer(struct payloads *payloads);
/* Takes what either returned, NULL included. */
void payload_free(struct payloads *payloads, char *memory);

#endif
