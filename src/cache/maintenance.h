/* The ways into a maintenance pass. Call them with no lock held. */
#ifndef CREMA_CACHE_MAINTENANCE_H
#define CREMA_CACHE_MAINTENANCE_H

#include "core.h"

/* Runs a few passes at most, or leaves them to the thread that is running one. */
void maintenance_try(struct crema_cache *cache);
/* The same without a limit. Then waits a moment for readers that hold up too many releases. */
void maintenance_after_write(struct crema_cache *cache);
/* Tells the policy of an overwrite as of a hit, and retires the entry that has the old value. */
void maintenance_after_swap(struct crema_cache *cache, struct entry *old);
/* Empties a full write buffer. With `claimed` it calls no hook or listener, and evicts nothing. */
void maintenance_make_room(struct crema_cache *cache, bool claimed);

/* Counts and schedules an entry that has entered the policy. It needs the maintenance lock. */
void maintenance_track(struct crema_cache *cache, struct entry *entry);

/* Has a replaced table array freed once no reader is in it. Takes no lock. NULL is ignored. */
void maintenance_retire_array(struct crema_cache *cache, struct table_array *array);
/* Frees all that has left the table, unannounced. Nobody else may be using the cache. */
void maintenance_free_retired(struct crema_cache *cache);

#endif
