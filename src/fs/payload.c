#include "fs/payload.h"

#include <linux/fuse.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "fs/state.h"

#define LARGE_BYTES (256 * KIB)
/* A payload is this far into its mapping, which is a page boundary on any system. */
#define LEAD_BYTES (64 * KIB)
#define MAPPING_BYTES (LEAD_BYTES + FS_REQUEST_BYTES)
#define WRITE_HEADERS_BYTES (sizeof(struct fuse_in_header) + sizeof(struct fuse_write_in))

/* Where the data of a write lands when this thread reads one. */
static _Thread_local char *own_payload;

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

void payloads_trim(struct payloads *payloads)
{
    for (char *spare; (spare = take_spare(payloads));)
        munmap(spare - LEAD_BYTES, MAPPING_BYTES);
}

void payloads_tick(struct payloads *payloads)
{
    if (!atomic_exchange(&payloads->was_used, false))
        payloads_trim(payloads);
}

static char *take_large(struct payloads *payloads)
{
    payloads->was_used = true;
    char *spare = take_spare(payloads);
    if (spare)
        return spare;
    char *mapping =
        mmap(NULL, MAPPING_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    return mapping == MAP_FAILED ? NULL : mapping + LEAD_BYTES;
}

static void give_large(struct payloads *payloads, char *payload)
{
    pthread_mutex_lock(&payloads->lock);
    bool is_kept = payloads->spare_count < MAX_SPARE_PAYLOADS;
    if (is_kept)
        payloads->spares[payloads->spare_count++] = payload;
    pthread_mutex_unlock(&payloads->lock);
    if (!is_kept)
        munmap(payload - LEAD_BYTES, MAPPING_BYTES);
}

char *payload_keep(struct payloads *payloads, const char *data, size_t size)
{
    char *other = size < LARGE_BYTES ? malloc(size) : take_large(payloads);
    if (!other)
        return NULL;
    if (size < LARGE_BYTES || data != own_payload)
        return memcpy(other, data, size);
    char *kept = own_payload;
    own_payload = other;
    return kept;
}

void payload_free(struct payloads *payloads, char *payload, size_t size)
{
    if (size < LARGE_BYTES)
        free(payload);
    else
        give_large(payloads, payload);
}

char *fs_request_buffer(struct fs *fs)
{
    if (!own_payload)
        own_payload = take_large(&fs->payloads);
    return own_payload ? own_payload - WRITE_HEADERS_BYTES : NULL;
}

void fs_release_request_buffer(void)
{
    if (own_payload)
        munmap(own_payload - LEAD_BYTES, MAPPING_BYTES);
    own_payload = NULL;
}
