/* What cachebench's measurements share. */
#ifndef CREMA_CACHEBENCH_BENCH_H
#define CREMA_CACHEBENCH_BENCH_H

#include <crema/cache.h>
#include <stdbool.h>

/* Each prints a tab-separated table. */
void measure_throughput(char **rivals); /* names and commands in turn, then NULL */
void measure_memory(void);
void measure_scaling(void);

_Noreturn void give_up(const char *what);
void *allocate(size_t count, size_t size);
struct crema_cache *create_cache(struct crema_config config);
double now_seconds(void);
/* Sorts `samples`. */
double median(double *samples, size_t count);

/* A figure from a failed run would mislead. */
static inline void check_or_exit(bool condition, const char *what)
{
    if (!condition)
        give_up(what);
}

/* SplitMix64. Distinct numbers give distinct results. */
static inline uint64_t scramble(uint64_t number)
{
    number = (number + 1) * UINT64_C(0x9e3779b97f4a7c15);
    number = (number ^ (number >> 30)) * UINT64_C(0xbf58476d1ce4e5b9);
    number = (number ^ (number >> 27)) * UINT64_C(0x94d049bb133111eb);
    return number ^ (number >> 31);
}

/* One whole read, in a section of its own. */
static inline bool cache_has(struct crema_cache *cache, uint64_t key)
{
    if (crema_enter(cache) != 0)
        return false;
    bool found = crema_find(cache, &key, sizeof key, 0) != NULL;
    crema_leave(cache);
    return found;
}

/* The value is only a token: no contender is charged for making one. */
static inline bool cache_store(struct crema_cache *cache, uint64_t key)
{
    return crema_put(cache, &key, sizeof key, cache) == 0;
}

#endif
