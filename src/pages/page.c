#include "pages/page.h"

#include <stdlib.h>
#include <sys/mman.h>

#include "base/units.h"

#define CHUNK_BYTES (2 * MIB)

struct chunk {
    struct arena *arena;
    char *memory;
    unsigned page_shift;
    unsigned used_count;
    struct list link; /* in the arena, unless it is full */
    struct list free_pages;
    struct page pages[];
};

static struct chunk *chunk_of(const struct page *page)
{
    return container_of(page - page->frame, struct chunk, pages);
}

static char *map_aligned(void)
{
    char *wide =
        mmap(NULL, 2 * CHUNK_BYTES, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (wide == MAP_FAILED)
        return NULL;
    /* The upper of two choices, which adjoins the previous chunk and merges with its mapping. */
    size_t lead_bytes = CHUNK_BYTES - (uintptr_t)wide % CHUNK_BYTES;
    munmap(wide, lead_bytes);
    if (lead_bytes < CHUNK_BYTES)
        munmap(wide + lead_bytes + CHUNK_BYTES, CHUNK_BYTES - lead_bytes);
    madvise(wide + lead_bytes, CHUNK_BYTES, MADV_HUGEPAGE);
    return wide + lead_bytes;
}

static struct chunk *chunk_create(struct arena *arena)
{
    unsigned frames = CHUNK_BYTES >> arena->page_shift;
    struct chunk *chunk = calloc(1, sizeof(*chunk) + frames * sizeof(struct page));
    if (!chunk || !(chunk->memory = map_aligned())) {
        free(chunk);
        return NULL;
    }
    chunk->arena = arena;
    chunk->page_shift = arena->page_shift;
    list_init(&chunk->link);
    list_init(&chunk->free_pages);
    for (unsigned frame = 0; frame < frames; frame++) {
        chunk->pages[frame].frame = frame;
        list_append(&chunk->free_pages, &chunk->pages[frame].link);
    }
    return chunk;
}

void arena_init(struct arena *arena, unsigned page_shift)
{
    *arena = (struct arena){.page_shift = page_shift};
    pthread_mutex_init(&arena->lock, NULL);
    list_init(&arena->partly_used);
    list_init(&arena->empty);
}

void arena_trim(struct arena *arena, unsigned kept_count)
{
    struct list surplus;
    list_init(&surplus);
    pthread_mutex_lock(&arena->lock);
    for (; arena->empty_count > kept_count; arena->empty_count--)
        list_append(&surplus, list_pop(&arena->empty));
    pthread_mutex_unlock(&arena->lock);

    list_for_each (link, &surplus) {
        struct chunk *chunk = container_of(link, struct chunk, link);
        munmap(chunk->memory, CHUNK_BYTES);
        free(chunk);
    }
}

static struct chunk *chunk_with_room(struct arena *arena)
{
    if (!list_is_empty(&arena->partly_used))
        return container_of(arena->partly_used.next, struct chunk, link);
    struct chunk *chunk;
    if (arena->empty_count > 0) {
        arena->empty_count--;
        chunk = container_of(list_pop(&arena->empty), struct chunk, link);
    } else {
        chunk = chunk_create(arena);
    }
    if (chunk)
        list_append(&arena->partly_used, &chunk->link);
    return chunk;
}

struct page *page_create(struct arena *arena, uint64_t index)
{
    struct page *page = NULL;
    pthread_mutex_lock(&arena->lock);
    struct chunk *chunk = chunk_with_room(arena);
    if (chunk) {
        page = container_of(list_pop(&chunk->free_pages), struct page, link);
        chunk->used_count++;
        if (list_is_empty(&chunk->free_pages))
            list_remove(&chunk->link);
    }
    pthread_mutex_unlock(&arena->lock);
    if (page) {
        page->index = index;
        page->was_removed = false;
        atomic_init(&page->references, 1);
    }
    return page;
}

char *page_data(const struct page *page)
{
    const struct chunk *chunk = chunk_of(page);
    return chunk->memory + ((size_t)page->frame << chunk->page_shift);
}

struct page *page_get(struct page *page)
{
    /* Relaxed: whoever gave us the pointer holds a reference, and ordered the content. */
    if (page)
        atomic_fetch_add_explicit(&page->references, 1, memory_order_relaxed);
    return page;
}

void page_put(struct page *page)
{
    if (!page || --page->references > 0)
        return;
    struct chunk *chunk = chunk_of(page);
    struct arena *arena = chunk->arena;

    pthread_mutex_lock(&arena->lock);
    if (list_is_empty(&chunk->free_pages))
        list_append(&arena->partly_used, &chunk->link);
    list_append(&chunk->free_pages, &page->link);
    if (--chunk->used_count == 0) {
        list_move_to_end(&arena->empty, &chunk->link);
        arena->empty_count++;
    }
    pthread_mutex_unlock(&arena->lock);
}
