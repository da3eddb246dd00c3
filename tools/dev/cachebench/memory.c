/*
 * Bookkeeping: all that malloc hands out for a full, churned cache, with its headers and rounding,
 * less the keys themselves. Tables grow in steps, so sizes across one doubling are tried.
 */
#include "bench.h"

#include <malloc.h>
#include <math.h>
#include <stdio.h>

enum {
    SMALLEST = 1 << 17,
    SIZES = 8,
    CHURN = 4
};

static double heap_bytes(void)
{
    struct mallinfo2 heap = mallinfo2();
    return (double)(heap.uordblks + heap.hblkhd);
}

static double bytes_an_entry(struct crema_config config, size_t key_size)
{
    double before = heap_bytes();
    struct crema_cache *cache = create_cache(config);

    for (uint64_t i = 0; i < CHURN * config.maximum; i++)
        check_or_exit(crema_insert(cache, (uint64_t[]){i, 0}, key_size, cache) == 0,
                      "out of memory");
    crema_maintain(cache);
    double bytes = heap_bytes() - before;
    crema_destroy(cache);
    return bytes / (double)config.maximum - (double)key_size;
}

static void measure_row(const char *name, struct crema_config config, size_t key_size)
{
    double least = INFINITY, most = 0;

    for (uint64_t i = 0; i < SIZES; i++) {
        config.maximum = SMALLEST + 1 + i * (SMALLEST - 1) / (SIZES - 1);
        double bytes = bytes_an_entry(config, key_size);
        least = fmin(least, bytes);
        most = fmax(most, bytes);
    }
    printf("%s\t%zu\t%.1f\t%.1f\n", name, key_size, least, most);
}

void measure_memory(void)
{
    const uint64_t long_ns = CREMA_FOREVER_NS;

    puts("expiry\tkey_bytes\tleast\tmost");
    for (size_t key_size = 8; key_size <= 16; key_size += 8) {
        measure_row("none", (struct crema_config){0}, key_size);
        measure_row("one kind", (struct crema_config){.expire_after_access_ns = long_ns}, key_size);
        measure_row("both kinds",
                    (struct crema_config){.expire_after_write_ns = long_ns,
                                          .expire_after_access_ns = long_ns},
                    key_size);
    }
}
