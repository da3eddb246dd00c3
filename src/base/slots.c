#include "base/slots.h"

#include <stdatomic.h>
#include <stdlib.h>

enum {
    BLOCK_SLOTS = 4096,
    MAX_BLOCKS = 65536
};

struct slot {
    void *_Atomic object;
    _Atomic uint32_t generation;
    uint32_t next_free; /* an index plus one, or 0 */
};

struct slots {
    uint32_t used_slots;
    uint32_t first_free; /* an index plus one, or 0 */
    struct slot *_Atomic blocks[MAX_BLOCKS];
};

static struct slot *slot_at(const struct slots *slots, uint32_t index)
{
    if (index / BLOCK_SLOTS >= MAX_BLOCKS)
        return NULL;
    struct slot *block = slots->blocks[index / BLOCK_SLOTS];
    return block ? &block[index % BLOCK_SLOTS] : NULL;
}

struct slots *slots_create(void)
{
    return calloc(1, sizeof(struct slots));
}

void slots_destroy(struct slots *slots, void (*release)(void *object))
{
    if (!slots)
        return;
    for (uint32_t index = 0; index < slots->used_slots; index++) {
        void *object = slot_at(slots, index)->object;
        if (object && release)
            release(object);
    }
    for (uint32_t block = 0; block < MAX_BLOCKS && slots->blocks[block]; block++)
        free(slots->blocks[block]);
    free(slots);
}

static struct slot *make_slot(struct slots *slots, uint32_t index)
{
    if (!slot_at(slots, index) && index / BLOCK_SLOTS < MAX_BLOCKS)
        slots->blocks[index / BLOCK_SLOTS] = calloc(BLOCK_SLOTS, sizeof(struct slot));
    return slot_at(slots, index);
}

uint64_t slots_add(struct slots *slots, void *object)
{
    uint32_t index = slots->first_free ? slots->first_free - 1 : slots->used_slots;
    struct slot *slot = make_slot(slots, index);
    if (!slot)
        return 0;
    if (slots->first_free)
        slots->first_free = slot->next_free;
    else
        slots->used_slots++;
    uint64_t generation = ++slot->generation;
    slot->object = object;
    return generation << 32 | index;
}

void slots_remove(struct slots *slots, uint64_t id)
{
    struct slot *slot = slot_at(slots, (uint32_t)id);
    slot->object = NULL;
    if (slot->generation == UINT32_MAX) /* worn out: its ids would repeat */
        return;
    slot->next_free = slots->first_free;
    slots->first_free = (uint32_t)id + 1;
}

void *slots_get(const struct slots *slots, uint64_t id)
{
    struct slot *slot = slot_at(slots, (uint32_t)id);
    return slot && slot->generation == id >> 32 ? slot->object : NULL;
}

void *slots_next(const struct slots *slots, uint32_t *index)
{
    void *object = NULL;
    while (!object && *index < slots->used_slots)
        object = slot_at(slots, (*index)++)->object;
    return object;
}

uint64_t slots_id_at(const struct slots *slots, uint32_t index)
{
    return index < slots->used_slots ? (uint64_t)slot_at(slots, index)->generation << 32 | index
                                     : 0;
}

bool slots_restore(struct slots *slots, uint64_t id, void *object)
{
    if ((uint32_t)id < slots->used_slots || id >> 32 == 0)
        return false;
    while (slots->used_slots <= (uint32_t)id) {
        uint32_t index = slots->used_slots;
        struct slot *slot = make_slot(slots, index);
        if (!slot)
            return false;
        slots->used_slots++;
        slot->generation = index == (uint32_t)id ? id >> 32 : 1;
        slot->object = index == (uint32_t)id ? object : NULL;
        if (!slot->object)
            slots_remove(slots, index);
    }
    return true;
}
