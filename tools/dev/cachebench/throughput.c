/*
 * Requests a second on a full cache that holds every key, so that the cache's own work is all that
 * is timed. Each thread walks the same ring of Zipf-distributed keys from its own starting point.
 */
#include "bench.h"
#include "locked_lru.h"
#include "rival.h"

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
    OWN_CONTENDERS = 2,
    CONTENDERS_MAX = 8,
    WARM_UP_ROUNDS = 4,
    ROUNDS = 9,
    ROUND_MS = 150,
};

static const double zipf_exponent = 0.99;

struct throughput_run {
    const uint64_t *requests;
    struct crema_cache *cache; /* one of these three is set */
    struct locked_lru *lru;
    struct rival *rival;
    unsigned writes_in_four;
    atomic_bool stop;
};

struct worker {
    struct throughput_run *run;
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

static inline bool request(struct throughput_run *run, uint64_t key, bool write)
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
    struct throughput_run *run = worker->run;
    uint64_t done = 0, served = 0;

    for (; !atomic_load(&run->stop); done += CHUNK) {
        const uint64_t *keys = &run->requests[(worker->start + done) % REQUESTS];
        for (unsigned i = 0; i < CHUNK; i++)
            served += request(run, keys[i], i % 4 < run->writes_in_four);
    }
    check_or_exit(served == done, "a request missed or failed");
    worker->done = done;
    return NULL;
}

static double millions_a_second(struct throughput_run *run, size_t threads)
{
    struct worker workers[THREADS_MAX];
    double started = now_seconds();
    uint64_t done = 0;

    atomic_store(&run->stop, false);
    for (size_t i = 0; i < threads; i++) {
        workers[i] = (struct worker){.run = run, .start = i * (REQUESTS / THREADS_MAX)};
        check_or_exit(pthread_create(&workers[i].thread, NULL, work, &workers[i]) == 0,
                      "cannot start a thread");
    }
    usleep(ROUND_MS * 1000);
    atomic_store(&run->stop, true);
    for (size_t i = 0; i < threads; i++) {
        pthread_join(workers[i].thread, NULL);
        done += workers[i].done;
    }
    return (double)done / (now_seconds() - started) / 1e6;
}

/* The contenders take turns, so that a change in the machine's speed meets them all alike. */
static void measure_row(struct throughput_run *runs, size_t count, unsigned writes_in_four,
                        size_t threads)
{
    double rates[CONTENDERS_MAX][WARM_UP_ROUNDS + ROUNDS];

    for (size_t round = 0; round < WARM_UP_ROUNDS + ROUNDS; round++) {
        for (size_t i = 0; i < count; i++) {
            runs[i].writes_in_four = writes_in_four;
            rates[i][round] =
                runs[i].rival ? rival_run_round(runs[i].rival, writes_in_four, threads, ROUND_MS)
                              : millions_a_second(&runs[i], threads);
        }
    }
    printf("%u\t%zu", 100 - 25 * writes_in_four, threads);
    for (size_t i = 0; i < count; i++)
        printf("\t%.1f", median(rates[i] + WARM_UP_ROUNDS, ROUNDS));
    putchar('\n');
    fflush(stdout);
}

void measure_throughput(char **rivals)
{
    static const unsigned writes_in_four[] = {0, 1, 4};
    static const size_t threads[] = {1, 2, THREADS_MAX};
    uint64_t *requests = make_requests();
    struct throughput_run runs[CONTENDERS_MAX] = {
        {requests, .cache = create_cache((struct crema_config){.maximum = ENTRIES})},
        {requests, .lru = locked_lru_create(ENTRIES)},
    };
    size_t count = OWN_CONTENDERS;

    for (size_t own = 0; own < OWN_CONTENDERS; own++) {
        for (size_t i = 0; i < ENTRIES; i++)
            request(&runs[own], requests[i], true);
    }
    fputs("reads_%\tthreads\tlibcrema\tmutex_lru", stdout);
    for (; rivals[0]; rivals += 2) {
        check_or_exit(rivals[1] && count < CONTENDERS_MAX,
                      "give at most 6 rivals, each as NAME COMMAND");
        printf("\t%s", rivals[0]);
        runs[count++].rival = rival_start(rivals[1], requests, REQUESTS);
    }
    putchar('\n');
    for (size_t mix = 0; mix < 3; mix++) {
        for (size_t i = 0; i < 3; i++)
            measure_row(runs, count, writes_in_four[mix], threads[i]);
    }

    while (count > OWN_CONTENDERS)
        rival_stop(runs[--count].rival);
    crema_destroy(runs[0].cache);
    locked_lru_destroy(runs[1].lru);
    free(requests);
}
