/*
 * Requests a second on a full cache that holds every key, so that the cache's own work is all that
 * is timed. Each thread walks the same ring of Zipf-distributed keys from its own starting point.
 * CaffeineBench.java does the same, and its constants must match these.
 */
#include "bench.h"
#include "locked_lru.h"

#include <inttypes.h>
#include <math.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

enum {
    ENTRIES = 1 << 15,
    REQUESTS = 1 << 20,
    CHUNK = 1024, /* requests between looks at the stop flag */
    THREADS_MAX = 8,
    ROUNDS = 5,
    ROUND_US = 250 * 1000,
};

static const double zipf_exponent = 0.99;

struct run {
    const uint64_t *requests;
    unsigned writes_in_four;
    struct crema_cache *cache; /* one of these two is set */
    struct locked_lru *lru;
    atomic_bool stop;
};

struct worker {
    struct run *run;
    pthread_t thread;
    size_t start;
    uint64_t done;
};

static uint64_t key_of_rank(size_t rank)
{
    return scramble(rank) >> 1; /* fits Java's signed long */
}

/* Each key appears once at the start, in no particular order; the rest are drawn. */
static uint64_t *make_requests(void)
{
    uint64_t *requests = allocate(REQUESTS, sizeof *requests);
    double *cumulative = allocate(ENTRIES, sizeof *cumulative);
    double total = 0;

    for (size_t rank = 0; rank < ENTRIES; rank++) {
        cumulative[rank] = total += pow((double)rank + 1, -zipf_exponent);
        size_t other = scramble(ENTRIES + rank) % (rank + 1);
        requests[rank] = requests[other];
        requests[other] = key_of_rank(rank);
    }
    for (size_t i = ENTRIES; i < REQUESTS; i++) {
        double target = total * (double)scramble(i) / 0x1p64;
        size_t rank = 0;
        for (size_t step = ENTRIES / 2; step > 0; step /= 2)
            rank += cumulative[rank + step - 1] < target ? step : 0;
        requests[i] = key_of_rank(rank);
    }
    free(cumulative);
    return requests;
}

void print_requests(void)
{
    uint64_t *requests = make_requests();

    for (size_t i = 0; i < REQUESTS; i++)
        printf("%" PRIu64 "\n", requests[i]);
    free(requests);
}

static inline bool request(struct run *run, uint64_t key, bool write)
{
    if (run->cache)
        return write ? cache_store(run->cache, key) : cache_has(run->cache, key);
    if (write)
        locked_lru_put(run->lru, key, run);
    return write || locked_lru_get(run->lru, key);
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct run *run = worker->run;
    uint64_t done = 0, served = 0;

    for (; !atomic_load(&run->stop); done += CHUNK) {
        const uint64_t *keys = &run->requests[(worker->start + done) % REQUESTS];
        for (unsigned i = 0; i < CHUNK; i++)
            served += request(run, keys[i], i % 4 < run->writes_in_four);
    }
    insist(served == done, "a request missed or failed");
    worker->done = done;
    return NULL;
}

static double millions_a_second(struct run *run, size_t threads)
{
    struct worker workers[THREADS_MAX];
    double started = now_seconds();
    uint64_t done = 0;

    atomic_store(&run->stop, false);
    for (size_t i = 0; i < threads; i++) {
        workers[i] = (struct worker){.run = run, .start = i * (REQUESTS / THREADS_MAX)};
        insist(pthread_create(&workers[i].thread, NULL, work, &workers[i]) == 0,
               "cannot start a thread");
    }
    usleep(ROUND_US);
    atomic_store(&run->stop, true);
    for (size_t i = 0; i < threads; i++) {
        pthread_join(workers[i].thread, NULL);
        done += workers[i].done;
    }
    return (double)done / (now_seconds() - started) / 1e6;
}

static void measure_row(const uint64_t *requests, unsigned writes_in_four, size_t threads)
{
    struct run runs[] = {
        {requests, writes_in_four,
         .cache = create_cache((struct crema_config){.maximum = ENTRIES})},
        {requests, writes_in_four, .lru = locked_lru_create(ENTRIES)},
    };

    printf("%u\t%zu", 100 - 25 * writes_in_four, threads);
    for (struct run *run = runs; run < runs + 2; run++) {
        double rates[ROUNDS];
        for (size_t i = 0; i < ENTRIES; i++)
            request(run, requests[i], true);
        for (size_t round = 0; round < ROUNDS; round++)
            rates[round] = millions_a_second(run, threads);
        printf("\t%.1f", median(rates, ROUNDS));
    }
    putchar('\n');
    crema_destroy(runs[0].cache);
    locked_lru_destroy(runs[1].lru);
}

void measure_throughput(void)
{
    static const unsigned writes_in_four[] = {0, 1, 4};
    static const size_t threads[] = {1, 2, THREADS_MAX};
    uint64_t *requests = make_requests();

    puts("reads_%\tthreads\tlibcrema\tmutex_lru");
    for (size_t mix = 0; mix < 3; mix++) {
        for (size_t i = 0; i < 3; i++)
            measure_row(requests, writes_in_four[mix], threads[i]);
    }
    free(requests);
}
