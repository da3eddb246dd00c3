/* What the files of one mount share. Private to this layer. */
#ifndef CREMAFS_PAGES_STORE_H
#define CREMAFS_PAGES_STORE_H

#include "pages/advisor.h"
#include "pages/budget.h"
#include "pages/page.h"

/* Memory outside the cache for reads that wait on the backing. Reads past the limit queue. */
struct transit {
    _Atomic uint64_t limit_pages;
    const struct budget *spare_room; /* if set, half of what that leaves unused comes on top */
    pthread_mutex_t lock;            /* a leaf; guards the rest */
    _Atomic uint64_t used_pages;     /* may be read without it */
    struct list waiting_reads;
    bool is_admitting; /* one thread starts the queued reads, so that they do not nest */
};

/* Memory outside the cache for pages that were read ahead and not yet asked for. */
struct readahead_pool {
    _Atomic uint64_t own_pages; /* beyond these it uses room that the cache does not need yet */
    _Atomic uint64_t used_pages;
    pthread_mutex_t lock;     /* a leaf, under which a file's lock may only be tried */
    struct list staged_fills; /* done, and still holding pages */
};

struct store {
    struct store_config config;
    unsigned page_shift;
    struct counters *counters;
    struct crema_cache *cache;
    struct engine *engine;
    struct tiers *tiers; /* or NULL */
    struct advisor *advisor;
    struct heat heat;
    uint64_t ticked_ns;
    struct arena arena;
    struct budget budget;
    struct transit transit, warming; /* apart, so that no program queues behind a warm */
    struct readahead_pool readahead;
    pthread_mutex_t residency_lock; /* a leaf; guards every file's lists of pages */
    atomic_bool trace_failed;
};

struct page_key {
    uint64_t file_id, index;
};

/* The number of pages that hold the first `bytes` of a file. */
static inline uint64_t pages_for(const struct store *store, uint64_t bytes)
{
    return (bytes + store->config.page_bytes - 1) >> store->page_shift;
}

#endif
