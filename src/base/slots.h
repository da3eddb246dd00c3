/*
 * Hands out the ids by which the kernel knows nodes and open files.
 *
 * An id is a table index in its low half and the slot's generation in its high half, so no id is
 * used twice and none is below 2^32. Adding and removing need the owner's lock. Getting needs
 * none, because slots never move.
 */
#ifndef CREMAFS_BASE_SLOTS_H
#define CREMAFS_BASE_SLOTS_H

#include <stdbool.h>
#include <stdint.h>

struct slots;

struct slots *slots_create(void);
/* Passes each object that is left to `release`. Accepts NULL for either. */
void slots_destroy(struct slots *slots, void (*release)(void *object));
/* Returns 0 without memory. */
uint64_t slots_add(struct slots *slots, void *object);
void slots_remove(struct slots *slots, uint64_t id);
/* Returns NULL for an id that is not in use. */
void *slots_get(const struct slots *slots, uint64_t id);
/* The first object from `*index` on, which it moves past that; or NULL. Needs the owner's lock. */
void *slots_next(const struct slots *slots, uint32_t *index);

/* The id that the slot at this index has, or had last; 0 past the last one. */
uint64_t slots_id_at(const struct slots *slots, uint32_t index);
/*
 * Refills a new table, in the order of the indexes. A NULL object is a free slot, whose earlier ids
 * are not given again. Returns false without memory, or for an id out of order.
 */
bool slots_restore(struct slots *slots, uint64_t id, void *object);

#endif
