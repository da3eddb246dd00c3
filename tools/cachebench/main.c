/* cachebench measures libcrema's speed and size. compare.sh runs it beside Caffeine. */
#include "bench.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static const struct {
    const char *name, *summary;
    void (*run)(void);
} commands[] = {
    {"throughput", "Zipf requests a second, beside an LRU under a mutex", measure_throughput},
    {"memory", "bytes of bookkeeping an entry", measure_memory},
    {"scaling", "time a request as the entries grow tenfold (needs 2 GiB)", measure_scaling},
    {"requests", "the keys that `throughput` asks for", print_requests},
};

enum {
    COMMAND_COUNT = sizeof commands / sizeof commands[0]
};

void insist(bool condition, const char *what)
{
    if (condition)
        return;
    fprintf(stderr, "cachebench: %s\n", what);
    exit(EXIT_FAILURE);
}

void *allocate(size_t count, size_t size)
{
    void *memory = calloc(count, size);

    insist(memory != NULL, "out of memory");
    return memory;
}

struct crema_cache *create_cache(struct crema_config config)
{
    struct crema_cache *cache;

    config.struct_size = sizeof config;
    insist(crema_create(&config, &cache) == 0, "cannot create a cache");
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
    for (size_t i = 0; argc == 2 && i < COMMAND_COUNT; i++) {
        if (strcmp(argv[1], commands[i].name) == 0) {
            commands[i].run();
            return EXIT_SUCCESS;
        }
    }

    bool asked = argc == 2 && strcmp(argv[1], "--help") == 0;
    FILE *out = asked ? stdout : stderr;
    fputs("Usage: cachebench COMMAND\n", out);
    for (size_t i = 0; i < COMMAND_COUNT; i++)
        fprintf(out, "  %-12s%s\n", commands[i].name, commands[i].summary);
    return asked ? EXIT_SUCCESS : 2;
}
