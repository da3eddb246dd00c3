#include "base/slab.h"

#include <stdalign.h>
#include <stdlib.h>

#include "base/units.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(start, bytes) ((void)(start), (void)(bytes))
#define ASAN_UNPOISON_MEMORY_REGION ASAN_POISON_MEMORY_REGION
#endif

#define BLOCK_ALIGNMENT (64 * KIB)
/* So that malloc's header for the next block fits in too. */
#define BLOCK_BYTES (BLOCK_ALIGNMENT - 2 * sizeof(size_t))

struct free_object {
    struct free_object *next;
};

struct slab_block {
    struct list link;
    struct free_object *free_objects;
    size_t used_count;
    alignas(max_align_t) char objects[];
};

void slab_init(struct slab *slab)
{
    *slab = (struct slab){0};
    list_init(&slab->blocks);
}

void slab_destroy(struct slab *slab)
{
    for (struct list *link; (link = list_pop(&slab->blocks)); slab->block_count--)
        free(container_of(link, struct slab_block, link));
    assert(slab->block_count == 0);
}

static void push(const struct slab *slab, struct slab_block *block, struct free_object *object)
{
    object->next = block->free_objects;
    block->free_objects = object;
    ASAN_POISON_MEMORY_REGION(object, slab->object_bytes);
}

static struct slab_block *add_block(struct slab *slab)
{
    void *memory;
    if (posix_memalign(&memory, BLOCK_ALIGNMENT, BLOCK_BYTES) != 0)
        return NULL;
    struct slab_block *block = memory;
    *block = (struct slab_block){0};
    for (size_t i = (BLOCK_BYTES - sizeof(*block)) / slab->object_bytes; i-- > 0;)
        push(slab, block, (struct free_object *)(block->objects + i * slab->object_bytes));
    list_append(&slab->blocks, &block->link);
    slab->block_count++;
    return block;
}

void *slab_take(struct slab *slab, size_t bytes)
{
    size_t object_bytes = (bytes + alignof(max_align_t) - 1) & -alignof(max_align_t);

    lock_take(&slab->lock);
    assert(slab->block_count == 0 || object_bytes == slab->object_bytes);
    slab->object_bytes = object_bytes;
    struct slab_block *block = list_is_empty(&slab->blocks)
                                   ? add_block(slab)
                                   : container_of(slab->blocks.next, struct slab_block, link);
    struct free_object *object = block ? block->free_objects : NULL;
    if (object) {
        ASAN_UNPOISON_MEMORY_REGION(object, object_bytes);
        block->used_count++;
        if (!(block->free_objects = object->next))
            list_remove(&block->link);
    }
    lock_release(&slab->lock);
    return object;
}

void slab_give_back(struct slab *slab, void *object)
{
    struct slab_block *block =
        (struct slab_block *)((char *)object - (uintptr_t)object % BLOCK_ALIGNMENT);

    lock_take(&slab->lock);
    if (!block->free_objects)
        list_append(&slab->blocks, &block->link);
    push(slab, block, object);
    /* The only block with room stays, or one object could come and go with a block each time. */
    bool is_spare = --block->used_count == 0 && slab->blocks.next != slab->blocks.prev;
    if (is_spare) {
        list_remove(&block->link);
        slab->block_count--;
    }
    lock_release(&slab->lock);
    if (is_spare)
        free(block);
}
