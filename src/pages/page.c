#include "pages/page.h"

#include <stdlib.h>

#define SMALLEST_SYSTEM_PAGE_BYTES (4 * KIB)

enum {
    SPARE_CHUNKS = 3
};

struct chunk {
    struct arena *arena;
    char *memory;
    struct chunk_source *_Atomic source; /* NULL once the bytes are here */
    unsigned page_shift;
    unsigned used_count, released_count;
    bool was_thinned;
    struct job prefault_job;
    struct list link; /* in the arena, unless it is full or being faulted in */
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

static struct chunk *chunk_create(struct arena *arena)
{
    unsigned frames = frames_per_chunk(arena);
    assert_held(&arena->lock);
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

void arena_init(struct arena *arena, unsigned page_shift, struct workers *prefaulters)
{
    *arena = (struct arena){
        .page_shift = page_shift, .spare_count = SPARE_CHUNKS, .prefaulters = prefaulters};
    space_init(&arena->space);
    list_init(&arena->partly_used);
    list_init(&arena->empty);
}

static void keep_empty_chunks(struct arena *arena, unsigned kept_count)
{
    struct list surplus;
    list_init(&surplus);
    lock_take(&arena->lock);
    for (; arena->empty_count > kept_count; arena->empty_count--) {
        struct chunk *chunk = container_of(list_pop(&arena->empty), struct chunk, link);
        arena->held_frames -= frames_per_chunk(arena) - chunk->released_count;
        list_append(&surplus, &chunk->link);
    }
    lock_release(&arena->lock);

    list_for_each (link, &surplus) {
        struct chunk *chunk = container_of(link, struct chunk, link);
        space_give_back(&arena->space, chunk->memory, chunk->was_thinned);
        free(chunk);
    }
}

void arena_keep_spares(struct arena *arena, bool keeps)
{
    arena->spare_count = keeps ? SPARE_CHUNKS : 0;
}

void arena_trim(struct arena *arena)
{
    keep_empty_chunks(arena, arena->spare_count);
}

void arena_tick(struct arena *arena)
{
    lock_take(&arena->lock);
    unsigned needed_count =
        arena->empty_count - min_u64(arena->empty_count, arena->least_empty_count);
    arena->least_empty_count = arena->empty_count;
    lock_release(&arena->lock);
    keep_empty_chunks(arena, arena->spare_count + needed_count);
}

static bool may_release(const struct page *page)
{
    return page->references == 0 && page->fate != PAGE_RELEASED;
}

static void thin_chunk(struct chunk *chunk)
{
    unsigned frames = frames_per_chunk(chunk->arena);
    assert_held(&chunk->arena->lock);
    for (unsigned frame = 0; frame < frames && !chunk->source; frame++) {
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

static bool holds_too_much(const struct arena *arena, uint64_t kept_frames)
{
    return arena->held_frames >
           kept_frames + (uint64_t)arena->spare_count * frames_per_chunk(arena);
}

void arena_thin(struct arena *arena, uint64_t kept_frames, uint64_t chunk_limit)
{
    for (bool has_work = true; has_work && chunk_limit > 0; chunk_limit--) {
        lock_take(&arena->lock);
        has_work = holds_too_much(arena, kept_frames) && !list_is_empty(&arena->partly_used);
        if (has_work) {
            struct list *link = arena->partly_used.prev;
            thin_chunk(container_of(link, struct chunk, link));
            list_remove(link);
            list_append(arena->partly_used.next, link);
        }
        lock_release(&arena->lock);
    }
}

void arena_free(struct arena *arena)
{
    keep_empty_chunks(arena, 0);
    space_free(&arena->space);
}

static void prefault(struct job *job)
{
    struct chunk *chunk = container_of(job, struct chunk, prefault_job);
    struct arena *arena = chunk->arena;

    for (size_t at = 0; at < CHUNK_BYTES; at += SMALLEST_SYSTEM_PAGE_BYTES)
        chunk->memory[at] = 0;
    lock_take(&arena->lock);
    list_append(&arena->empty, &chunk->link);
    arena->empty_count++;
    arena->ordered_count--;
    lock_release(&arena->lock);
}

static void order_spares(struct arena *arena)
{
    for (struct chunk *chunk; arena->empty_count + arena->ordered_count < arena->spare_count &&
                              (chunk = chunk_create(arena));
         arena->ordered_count++)
        workers_submit(arena->prefaulters, &chunk->prefault_job, prefault);
}

static struct chunk *chunk_with_room(struct arena *arena)
{
    assert_held(&arena->lock);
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

static struct page *use_frame(struct chunk *chunk, struct page *page)
{
    list_remove(&page->link);
    chunk->used_count++;
    if (page->fate == PAGE_RELEASED) {
        chunk->released_count--;
        chunk->arena->held_frames++;
    }
    if (list_is_empty(&chunk->free_pages))
        list_remove(&chunk->link);
    page->fate = PAGE_WANTED;
    atomic_store_explicit(&page->references, 1, memory_order_relaxed); /* the lock orders it */
    return page;
}

static struct page *take_frame(struct arena *arena)
{
    struct chunk *chunk = chunk_with_room(arena);
    return chunk ? use_frame(chunk, container_of(chunk->free_pages.next, struct page, link)) : NULL;
}

static void end_use(struct chunk *chunk)
{
    assert_held(&chunk->arena->lock);
    if (--chunk->used_count == 0) {
        list_move_to_end(&chunk->arena->empty, &chunk->link);
        chunk->arena->empty_count++;
    }
}

static char *chunk_memory(struct chunk *chunk)
{
    struct chunk_source *source = atomic_load_explicit(&chunk->source, memory_order_acquire);
    if (__builtin_expect(source != NULL, false)) {
        source->fetch(source, chunk->memory);
        chunk->source = NULL;
    }
    return chunk->memory;
}

struct chunk *arena_expect_chunk(struct arena *arena, struct chunk_source *source)
{
    lock_take(&arena->lock);
    struct chunk *chunk = chunk_create(arena);
    if (chunk) {
        chunk->source = source;
        chunk->used_count = 1; /* so that it stays until chunk_complete */
        list_append(&arena->partly_used, &chunk->link);
    }
    lock_release(&arena->lock);
    return chunk;
}

struct page *chunk_claim_page(struct chunk *chunk, size_t offset)
{
    struct page *page = &chunk->pages[offset >> chunk->page_shift];
    lock_take(&chunk->arena->lock);
    page = page->references == 0 ? use_frame(chunk, page) : page_get(page);
    lock_release(&chunk->arena->lock);
    return page;
}

void chunk_complete(struct chunk *chunk, uint64_t kept_frames)
{
    struct arena *arena = chunk->arena;

    chunk_memory(chunk);
    lock_take(&arena->lock);
    if (holds_too_much(arena, kept_frames))
        thin_chunk(chunk);
    end_use(chunk);
    lock_release(&arena->lock);
}

unsigned pages_create(struct arena *arena, struct page_set *set, uint64_t first_index,
                      uint64_t loaded_ns, struct page **pages, unsigned count)
{
    unsigned made = 0;
    lock_take(&arena->lock);
    atomic_store_explicit(&arena->used_ns, max_u64(arena->used_ns, loaded_ns),
                          memory_order_relaxed);
    for (struct page *page; made < count && (page = take_frame(arena)); made++) {
        page->set = set;
        page->index = first_index + made;
        page->loaded_ns = loaded_ns;
        page->is_sampled = page->was_removed = false;
        page->is_racy = true;
        pages[made] = page;
    }
    lock_release(&arena->lock);
    return made;
}

char *page_data(const struct page *page)
{
    struct chunk *chunk = chunk_of(page);
    return chunk_memory(chunk) + ((size_t)page->frame << chunk->page_shift);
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

    lock_take(&arena->lock);
    if (list_is_empty(&chunk->free_pages))
        list_append(&arena->partly_used, &chunk->link);
    list_append(&chunk->free_pages, &page->link);
    end_use(chunk);
    lock_release(&arena->lock);
}
