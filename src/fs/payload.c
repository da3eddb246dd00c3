#include "fs/payload.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "pages/pages.h"

#define LARGE_BYTES (256 * KIB)

void payloads_init(struct payloads *payloads)
{
    pthread_mutex_init(&payloads->lock, NULL);
}

static char *take_spare(struct payloads *payloads)
{
    pthread_mutex_lock(&payloads->lock);
    char *spare = payloads->spare_count ? payloads->spares[--payloads->spare_count] : NULL;
    pthread_mutex_unlock(&payloads->lock);
    return spare;
}

void payloads_trim(struct payloads *payloads, unsigned count)
{
    for (char *spare; count > 0 && (spare = take_spare(payloads)); count--)
        munmap(spare, MAX_REQUEST_BYTES);
}

char *payload_allocate(struct payloads *payloads, size_t size)
{
    if (size < LARGE_BYTES)
        return malloc(size);
    char *payload = take_spare(payloads);
    if (!payload)
        payload = mmap(NULL, MAX_REQUEST_BYTES, PROT_READ | PROT_WRITE,
                       MAP_PRIVATE | MAP_ANONYMOUS | MAP_POPULATE, -1, 0);
    return payload == MAP_FAILED ? NULL : payload;
}

void payload_free(struct payloads *payloads, char *payload, size_t size)
{
    if (size < LARGE_BYTES) {
        free(payload);
        return;
    }
    pthread_mutex_lock(&payloads->lock);
    bool is_kept = payloads->spare_count < MAX_SPARE_PAYLOADS;
    if (is_kept)
        payloads->spares[payloads->spare_count++] = payload;
    pthread_mutex_unlock(&payloads->lock);
    if (!is_kept)
        munmap(payload, MAX_REQUEST_BYTES);
}
