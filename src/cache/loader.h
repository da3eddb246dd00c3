/* What the rest of the cache needs of loading. */
#ifndef CREMA_CACHE_LOADER_H
#define CREMA_CACHE_LOADER_H

#include "core.h"

#include <crema/loader.h>

/* Somebody who wants a load's result. */
struct waiter {
    crema_done_fn *done;
    void *argument;
    struct waiter *next;
};

struct crema_load {
    struct crema_cache *cache;
    struct entry *entry;     /* to be filled; in its shard's `loads` until overtaken or finished */
    struct entry *old;       /* what a refresh would replace, referenced; else NULL */
    struct waiter *waiters;  /* shard's lock; newest first */
    struct crema_load *next; /* in the loader threads' queue */
    uint64_t started_ns;
};

/*
 * Gets the key's value to a waiter, which must stay valid until it is called: at once, or by a load
 * that is running, or by a new one. Sets *started to a new load, which the caller must pass on.
 */
int load_join(struct crema_cache *cache, const struct key *key, struct waiter *waiter,
              struct crema_load **started);
/* Starts to reload a value, unless that is under way or memory is short. */
void loader_refresh(struct crema_cache *cache, struct entry *entry);

#endif
