/* cachebench measures libcrema's speed and size. compare.sh runs it beside Caffeine. */
#include "bench.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static const char usage[] =
    "Usage: cachebench throughput [NAME COMMAND]...\n"
    "         Millions of Zipf requests a second, beside an LRU under a mutex and other rivals\n"
    "       cachebench memory\n"
    "         Bytes of bookkeeping an entry\n"
    "       cachebench scaling\n"
    "         Time a request as the entries grow tenfold (needs 2 GiB)\n";

_Noreturn void give_up(const char *what)
{
    fprintf(stderr, "cachebench: %s\n", what);
    exit(EXIT_FAILURE);
}

void *allocate(size_t count, size_t size)
{
    void *memory = calloc(count, size);

    check_or_exit(memory != NULL, "out of memory");
    return memory;
}

struct crema_cache *create_cache(struct crema_config config)
{
    struct crema_cache *cache;

    config.struct_size = sizeof config;
    check_or_exit(crema_create(&config, &cache) == 0, "cannot create a cache");
    return cache;
}

double now_seconds(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

static int compare_doubles(const void *a, const void *b)
{
    double first = *(const double *)a, second = *(const double *)b;
    return (first > second) - (first < second);
}

double median(double *samples, size_t count)
{
    qsort(samples, count, sizeof *samples, compare_doubles);
    return samples[count / 2];
}

int main(int argc, char **argv)
{
    const char *lone = argc == 2 ? argv[1] : "";

    if (argc >= 2 && strcmp(argv[1], "throughput") == 0) {
        measure_throughput(argv + 2);
    } else if (strcmp(lone, "memory") == 0) {
        measure_memory();
    } else if (strcmp(lone, "scaling") == 0) {
        measure_scaling();
    } else if (strcmp(lone, "--help") == 0) {
        fputs(usage, stdout);
    } else {
        fputs(usage, stderr);
        return 2;
    }
    return EXIT_SUCCESS;
}
