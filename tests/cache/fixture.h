/*
 * What libcrema's tests share: a cache of numbered keys whose values keep their own books, a clock
 * that the test drives, and a teardown that checks the structure and that nothing was lost.
 */
#ifndef CREMA_TESTS_CACHE_FIXTURE_H
#define CREMA_TESTS_CACHE_FIXTURE_H

#include <check.h>
#include <crema/loader.h>
#include <errno.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdbool.h>

/* As ck_assert, which makes a system call even when it passes. For loops and threads. */
#define require(condition) ((condition) ? (void)0 : ck_abort_msg("Not true: %s", #condition))

#define LENGTH(array) (sizeof(array) / sizeof((array)[0]))
#define MILLISECOND_NS UINT64_C(1000000)
#define SECOND_NS (1000 * MILLISECOND_NS)

struct value {
    uint64_t key, version;
    uint32_t weight;
    uint64_t lifetime_ns;
    atomic_int removals;
};

extern struct fixture {
    struct crema_cache *cache;
    _Atomic uint64_t now_ns;
    _Atomic uint64_t live_values;
    _Atomic uint64_t removals[CREMA_CAUSE_EXPIRED + 1];
    /* Also told of each removal, if set. */
    void (*on_removal)(struct value *value, enum crema_cause cause);
    bool destroying;
} fixture;

/* Adds the fixture's listener, release, clock and, unless it has one, a seed. */
struct crema_config fixture_config(struct crema_config config);
void open_cache(struct crema_config config);
/* Checks the cache and destroys it. Runs after each test too. */
void close_cache(void);
/* Runs maintenance and every structural check. No other thread may be using the cache. */
void check_structure(void);
/* How many reader seats a maintenance pass has to look at. */
size_t count_open_seats(void);
/* Runs the tests, each in a process of its own, and returns main's exit status. */
int run_tests(const char *name, const TTest *const *tests, size_t count);

struct value *new_value(uint64_t key, uint64_t version);
void free_value(struct value *value);
uint32_t weigh_value(void *context, const void *key, size_t key_size, const void *value);
uint64_t key_number(const void *key, size_t key_size);

/* These require success. Versions start at 1, and 0 stands for a miss. */
void insert_value(struct value *value);
void insert(uint64_t key, uint64_t version);
void insert_range(uint64_t first, uint64_t count);
uint64_t find_with(uint64_t key, unsigned flags);
uint64_t find(uint64_t key);
uint64_t peek(uint64_t key);
/* Drops the handle. */
uint64_t version_of(struct crema_handle *handle);
/* These return the cache's answer, and free a value that it did not take. */
int put(uint64_t key, uint64_t version);
int invalidate(uint64_t key);
void discard(uint64_t key);
/* After maintenance. */
struct crema_stats stats(void);

uint64_t random_below(uint64_t *state, uint64_t limit);

pthread_t start_thread(void *(*run)(void *), void *argument);
/* Runs `count` threads to their end. Each gets a pointer to its uint64_t number. */
void run_threads(void *(*run)(void *), size_t count);

#endif
