/*
 * Memory for requests, and for the data of writes in progress.
 *
 * A large write keeps the buffer that it arrived in, and its thread gets another. The data starts
 * on a page boundary there, or it would span one page more than a FUSE backing takes in one call.
 * Buffers are reused, since faulting in a new one costs more than filling it.
 */
#ifndef CREMAFS_FS_PAYLOAD_H
#define CREMAFS_FS_PAYLOAD_H

#include <pthread.h>
#include <stdatomic.h>

enum {
    MAX_SPARE_PAYLOADS = 8
};

struct payloads {
    atomic_bool was_used; /* since the last tick */
    pthread_mutex_t lock; /* a leaf; guards the rest */
    unsigned spare_count;
    char *spares[MAX_SPARE_PAYLOADS];
};

void payloads_init(struct payloads *payloads);
/* Both give the spare ones back to the system; the first, only after a tick without large writes.
 */
void payloads_tick(struct payloads *payloads);
void payloads_trim(struct payloads *payloads);
/* Makes the data of the calling thread's request outlast it. Returns NULL without memory. */
char *payload_keep(struct payloads *payloads, const char *data, size_t size);
void payload_free(struct payloads *payloads, char *payload, size_t size);

#endif
