#include "pages/page.h"

#include <errno.h>
#include <stdlib.h>

#define SMALLEST_SYSTEM_PAGE_BYTES (4 * KIB)

enum {
    SPARE_CHUNKS = 3,
    STOCKERS = 2
};

struct chunk {
    struct arena *arena;
    char *memory;
    unsigned page_shift;
    unsigned used_count, released_count;
    bool was_thinned;
    struct job stock_job;
    struct list link; /* in the arena, unless it is full or being stocked */
    struct list free_pages;
    struct page pages[];
};

static struct chunk *chunk_of(const struct page *page)
{
    return container_of(page - page->frame, struct chunk, pages);
}

static unsigned frames_per_chunk(const struct arena *arena)
{
    return CHUNK_BYTES >> arena->page_shift;
}

/* Called with the arena's lock. */
static struct chunk *chunk_create(struct arena *arena)
{
    unsigned frames = frames_per_chunk(arena);
    struct chunk *chunk = calloc(1, sizeof(*chunk) + frames * sizeof(struct page));
    if (!chunk || !(chunk->memory = space_take(&arena->space))) {
        free(chunk);
        return NULL;
    }
    arena->held_frames += frames;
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

int arena_init(struct arena *arena, unsigned page_shift)
{
    *arena = (struct arena){.page_shift = page_shift,
                            .stockers = workers_create("crema-stock", STOCKERS)};
    pthread_mutex_init(&arena->lock, NULL);
    space_init(&arena->space);
    list_init(&arena->partly_used);
    list_init(&arena->empty);
    return arena->stockers ? 0 : -ENOMEM;
}

static void keep_empty_chunks(struct arena *arena, unsigned kept_count)
{
    struct list surplus;
    list_init(&surplus);
    pthread_mutex_lock(&arena->lock);
    for (; arena->empty_count > kept_count; arena->empty_count--) {
        struct chunk *chunk = container_of(list_pop(&arena->empty), struct chunk, link);
        arena->held_frames -= frames_per_chunk(arena) - chunk->released_count;
        list_append(&surplus, &chunk->link);
    }
    pthread_mutex_unlock(&arena->lock);

    list_for_each (link, &surplus) {
        struct chunk *chunk = container_of(link, struct chunk, link);
        space_give_back(&arena->space, chunk->memory, chunk->was_thinned);
        free(chunk);
    }
}

void arena_trim(struct arena *arena)
{
    keep_empty_chunks(arena, SPARE_CHUNKS);
}

void arena_tick(struct arena *arena)
{
    pthread_mutex_lock(&arena->lock);
    unsigned needed_count =
        arena->empty_count - min_u64(arena->empty_count, arena->least_empty_count);
    arena->least_empty_count = arena->empty_count;
    pthread_mutex_unlock(&arena->lock);
    keep_empty_chunks(arena, SPARE_CHUNKS + needed_count);
}

static bool may_release(const struct page *page)
{
    return page->references == 0 && page->fate != PAGE_RELEASED;
}

/* Called with the arena's lock. */
static void thin_chunk(struct chunk *chunk)
{
    unsigned frames = frames_per_chunk(chunk->arena);
    for (unsigned frame = 0; frame < frames; frame++) {
        unsigned first = frame;
        for (; frame < frames && may_release(&chunk->pages[frame]); frame++)
            chunk->pages[frame].fate = PAGE_RELEASED;
        if (frame == first)
            continue;
        if (!chunk->was_thinned)
            space_split(chunk->memory);
        chunk->was_thinned = true;
        space_release(page_data(&chunk->pages[first]), (size_t)(frame - first)
                                                           << chunk->page_shift);
        chunk->released_count += frame - first;
        chunk->arena->held_frames -= frame - first;
    }
}

void arena_thin(struct arena *arena, uint64_t kept_frames, uint64_t chunk_limit)
{
    for (bool has_work = true; has_work && chunk_limit > 0; chunk_limit--) {
        pthread_mutex_lock(&arena->lock);
        has_work =
            arena->held_frames > kept_frames + (uint64_t)SPARE_CHUNKS * frames_per_chunk(arena) &&
            !list_is_empty(&arena->partly_used);
        if (has_work) {
            struct list *link = arena->partly_used.prev;
            thin_chunk(container_of(link, struct chunk, link));
            list_remove(link);
            list_append(arena->partly_used.next, link);
        }
        pthread_mutex_unlock(&arena->lock);
    }
}

void arena_free(struct arena *arena)
{
    workers_destroy(arena->stockers);
    keep_empty_chunks(arena, 0);
    space_free(&arena->space);
}

static void stock(struct job *job)
{
    struct chunk *chunk = container_of(job, struct chunk, stock_job);
    struct arena *arena = chunk->arena;

    for (size_t at = 0; at < CHUNK_BYTES; at += SMALLEST_SYSTEM_PAGE_BYTES)
        chunk->memory[at] = 0;
    pthread_mutex_lock(&arena->lock);
    list_append(&arena->empty, &chunk->link);
    arena->empty_count++;
    arena->ordered_count--;
    pthread_mutex_unlock(&arena->lock);
}

static void order_spares(struct arena *arena)
{
    for (struct chunk *chunk;
         arena->empty_count + arena->ordered_count < SPARE_CHUNKS && (chunk = chunk_create(arena));
         arena->ordered_count++)
        workers_submit(arena->stockers, &chunk->stock_job, stock);
}

static struct chunk *chunk_with_room(struct arena *arena)
{
    if (!list_is_empty(&arena->partly_used))
        return container_of(arena->partly_used.next, struct chunk, link);
    struct chunk *chunk;
    if (arena->empty_count > 0) {
        arena->empty_count--;
        arena->least_empty_count = min_u64(arena->least_empty_count, arena->empty_count);
        chunk = container_of(list_pop(&arena->empty), struct chunk, link);
    } else {
        chunk = chunk_create(arena);
    }
    if (chunk)
        list_append(&arena->partly_used, &chunk->link);
    order_spares(arena);
    return chunk;
}

/* Called with the arena's lock. */
static struct page *take_frame(struct arena *arena)
{
    struct chunk *chunk = chunk_with_room(arena);
    if (!chunk)
        return NULL;
    struct page *page = container_of(list_pop(&chunk->free_pages), struct page, link);
    chunk->used_count++;
    chunk->released_count -= page->fate == PAGE_RELEASED;
    arena->held_frames += page->fate == PAGE_RELEASED;
    if (list_is_empty(&chunk->free_pages))
        list_remove(&chunk->link);
    return page;
}

unsigned pages_create(struct arena *arena, struct file *file, uint64_t first_index,
                      uint64_t loaded_ns, struct page **pages, unsigned count)
{
    unsigned made = 0;
    pthread_mutex_lock(&arena->lock);
    for (struct page *page; made < count && (page = take_frame(arena)); made++) {
        page->file = file;
        page->index = first_index + made;
        page->loaded_ns = loaded_ns;
        page->fate = PAGE_WANTED;
        page->was_removed = false;
        page->is_doubtful = true;
        atomic_store_explicit(&page->references, 1, memory_order_relaxed); /* the lock orders it */
        pages[made] = page;
    }
    pthread_mutex_unlock(&arena->lock);
    return made;
}

char *page_data(const struct page *page)
{
    const struct chunk *chunk = chunk_of(page);
    return chunk->memory + ((size_t)page->frame << chunk->page_shift);
}

/* The kernel pins and copies one long part faster than many short ones. */
int page_add_part(const struct page *page, size_t offset, size_t bytes, struct iovec *parts,
                  int count)
{
    char *data = page_data(page) + offset;
    if (count > 0 && (char *)parts[count - 1].iov_base + parts[count - 1].iov_len == data)
        parts[count - 1].iov_len += bytes;
    else
        parts[count++] = (struct iovec){.iov_base = data, .iov_len = bytes};
    return count;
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
