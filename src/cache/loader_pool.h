/* Keeps count of loads, and runs on_load on the loader threads if there are any. */
#ifndef CREMA_CACHE_LOADER_POOL_H
#define CREMA_CACHE_LOADER_POOL_H

#include "loader.h"

struct loader_pool;

/* `config` must outlive the pool. */
int loader_pool_create(const struct crema_config *config, struct loader_pool **created);
/* Waits for every load to end. NULL is ignored. */
void loader_pool_destroy(struct loader_pool *pool);

/* Has on_load called: by a loader thread, or else at once. */
void loader_pool_submit(struct loader_pool *pool, struct crema_load *load);

void loader_pool_count(struct loader_pool *pool, bool success, uint64_t elapsed_ns);
void loader_pool_get_stats(struct loader_pool *pool, struct crema_stats *stats);

/* These enclose a load's use of the cache, which goes on a little after its waiters are told. */
void loader_pool_load_began(struct loader_pool *pool);
void loader_pool_load_ended(struct loader_pool *pool);

#endif
