#include "pages/space.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum {
    LEAST_STRETCH_CHUNKS = 8,
    STRETCH_SHARE = 2 /* of what is mapped already */
};

void space_init(struct space *space)
{
    *space = (struct space){0};
    pthread_mutex_init(&space->lock, NULL);
}

void space_free(struct space *space)
{
    for (size_t i = 0; i < space->vacant_count; i++)
        munmap(space->vacant[i], CHUNK_BYTES);
    free((void *)space->vacant);
}

static bool add_stretch(struct space *space, size_t chunk_count)
{
    char **vacant = (char **)reallocarray((void *)space->vacant, space->mapped_count + chunk_count,
                                          sizeof(char *));
    if (!vacant)
        return false;
    space->vacant = vacant;
    char *start = huge_map(chunk_count * CHUNK_BYTES);
    if (!start)
        return false;
    space->mapped_count += chunk_count;
    while (chunk_count > 0)
        vacant[space->vacant_count++] = start + --chunk_count * CHUNK_BYTES;
    return true;
}

char *space_take(struct space *space)
{
    pthread_mutex_lock(&space->lock);
    /* Under a limit on address space, a single chunk may still fit. */
    bool has_one = space->vacant_count > 0 ||
                   add_stretch(space, LEAST_STRETCH_CHUNKS + space->mapped_count / STRETCH_SHARE) ||
                   add_stretch(space, 1);
    char *chunk = has_one ? space->vacant[--space->vacant_count] : NULL;
    pthread_mutex_unlock(&space->lock);
    return chunk;
}

void space_split(char *chunk)
{
    madvise(chunk, CHUNK_BYTES, MADV_NOHUGEPAGE);
}

void space_release(char *start, size_t bytes)
{
    size_t system_page_bytes = getpagesize();
    size_t lead_bytes = -(uintptr_t)start % system_page_bytes;
    if (bytes >= lead_bytes + system_page_bytes)
        madvise(start + lead_bytes, (bytes - lead_bytes) / system_page_bytes * system_page_bytes,
                MADV_DONTNEED);
}

void space_give_back(struct space *space, char *chunk, bool was_split)
{
    space_release(chunk, CHUNK_BYTES);
    if (was_split)
        madvise(chunk, CHUNK_BYTES, MADV_HUGEPAGE);
    pthread_mutex_lock(&space->lock);
    space->vacant[space->vacant_count++] = chunk;
    pthread_mutex_unlock(&space->lock);
}
