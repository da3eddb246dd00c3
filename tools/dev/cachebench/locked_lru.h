/* The usual home-made cache, as a yardstick: a chained hash table and a list, under one mutex. */
#ifndef CREMA_CACHEBENCH_LOCKED_LRU_H
#define CREMA_CACHEBENCH_LOCKED_LRU_H

#include <stddef.h>
#include <stdint.h>

struct locked_lru;

struct locked_lru *locked_lru_create(size_t maximum);
void locked_lru_destroy(struct locked_lru *lru);
void *locked_lru_get(struct locked_lru *lru, uint64_t key);
void locked_lru_put(struct locked_lru *lru, uint64_t key, void *value);

#endif
