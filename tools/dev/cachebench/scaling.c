/*
 * Time a request as the cache grows, on uniformly random keys, so that a large cache gets no help
 * from the processor's. Beside it stands the time of one dependent load from as much memory: if the
 * work is constant, a request gets dearer by no more such loads than the cache lines it touches.
 */
#include "bench.h"

#include <stdio.h>
#include <stdlib.h>

enum {
    REQUESTS = 400 * 1000,
    ROUNDS = 5,
    LINES_AN_ENTRY = 2
};

struct subject {
    struct crema_cache *cache;
    uint64_t entries, counter;
    const struct line *line;
};

struct line {
    const struct line *next;
    char rest[64 - sizeof(void *)];
};

static void hit(struct subject *subject)
{
    check_or_exit(cache_has(subject->cache, scramble(subject->counter++) % subject->entries),
                  "a miss");
}

static void miss_and_evict(struct subject *subject)
{
    uint64_t key = subject->entries + subject->counter++;
    check_or_exit(!cache_has(subject->cache, key) && cache_store(subject->cache, key),
                  "a failed insert");
}

static void load(struct subject *subject)
{
    subject->line = *(const struct line *const volatile *)&subject->line->next;
}

static double time_ns(void (*request)(struct subject *), struct subject *subject)
{
    double times_ns[ROUNDS];

    for (size_t round = 0; round < ROUNDS; round++) {
        double started = now_seconds();
        for (size_t i = 0; i < REQUESTS; i++)
            request(subject);
        times_ns[round] = (now_seconds() - started) * 1e9 / REQUESTS;
    }
    return median(times_ns, ROUNDS);
}

static double time_load_ns(size_t count)
{
    struct line *lines = allocate(count, sizeof *lines);

    /* Putting each line after a random earlier one makes one random cycle through them all. */
    lines[0].next = lines;
    for (size_t i = 1; i < count; i++) {
        struct line *earlier = &lines[scramble(i) % i];
        lines[i].next = earlier->next;
        earlier->next = &lines[i];
    }
    double load_ns = time_ns(load, &(struct subject){.line = lines});
    free(lines);
    return load_ns;
}

void measure_scaling(void)
{
    puts("entries\tload_ns\thit_ns\tmiss_and_evict_ns");
    for (size_t entries = 1000; entries <= 10 * 1000 * 1000; entries *= 10) {
        double load_ns = time_load_ns(entries * LINES_AN_ENTRY);
        struct subject subject = {.cache = create_cache((struct crema_config){.maximum = entries}),
                                  .entries = entries};
        for (uint64_t key = 0; key < entries; key++)
            check_or_exit(cache_store(subject.cache, key), "out of memory");
        double hit_ns = time_ns(hit, &subject);
        printf("%zu\t%.1f\t%.1f\t%.1f\n", entries, load_ns, hit_ns,
               time_ns(miss_and_evict, &subject));
        crema_destroy(subject.cache);
    }
}
