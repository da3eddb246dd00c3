/* What maintenance needs of the writer hook. */
#ifndef CREMA_CACHE_WRITER_H
#define CREMA_CACHE_WRITER_H

#include "claim.h"

/*
 * Removes a victim through on_delete, if it is still in the table, and drops the caller's reference
 * to it. It never waits for a claim: a claimed key's victim is left to the claim's holder.
 * Maintenance has to follow, to apply the removal.
 */
void writer_evict(struct crema_cache *cache, struct victim victim);

#endif
