/*
 * Memory for the data of writes in progress.
 *
 * A large one starts on a page boundary, or it would span one page more than a FUSE backing takes
 * in one call. Those are reused, since faulting in a new one costs more than filling it.
 */
#ifndef CREMAFS_FS_PAYLOAD_H
#define CREMAFS_FS_PAYLOAD_H

#include <pthread.h>

enum {
    MAX_SPARE_PAYLOADS = 8
};

struct payloads {
    pthread_mutex_t lock; /* a leaf; guards the rest */
    unsigned spare_count;
    char *spares[MAX_SPARE_PAYLOADS];
};

void payloads_init(struct payloads *payloads);
/* Gives up to this many spare ones back to the system. */
void payloads_trim(struct payloads *payloads, unsigned count);
/* For MAX_REQUEST_BYTES at most. Returns NULL without memory. */
char *payload_allocate(struct payloads *payloads, size_t size);
void payload_free(struct payloads *payloads, char *payload, size_t size);

#endif
