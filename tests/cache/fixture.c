/* See fixture.h. */
#include "fixture.h"

#include <stdlib.h>
#include <string.h>

struct fixture fixture;

struct value *new_value(uint64_t key, uint64_t version)
{
    struct value *value = calloc(1, sizeof *value);

    require(value);
    value->key = key;
    value->version = version;
    fixture.live_values++;
    return value;
}

void free_value(struct value *value)
{
    if (!value)
        return;
    value->key = UINT64_MAX; /* so that a late reader notices even without a sanitizer */
    fixture.live_values--;
    free(value);
}

uint32_t weigh_value(void *context, const void *key, size_t key_size, const void *value)
{
    require(context == &fixture);
    require(key_number(key, key_size) == ((const struct value *)value)->key);
    return ((const struct value *)value)->weight;
}

uint64_t key_number(const void *key, size_t key_size)
{
    uint64_t number;

    require(key_size == sizeof number);
    memcpy(&number, key, sizeof number);
    return number;
}

static void note_removal(void *context, const void *key, size_t key_size, void *pointer,
                         enum crema_cause cause)
{
    struct value *value = pointer;

    require(context == &fixture && !fixture.destroying);
    require(key_size != sizeof(uint64_t) || key_number(key, key_size) == value->key);
    require(value->removals++ == 0);
    fixture.removals[cause]++;
    if (fixture.on_removal)
        fixture.on_removal(value, cause);
}

static void release_value(void *context, void *pointer)
{
    struct value *value = pointer;

    require(context == &fixture);
    require(value->removals == 1 || fixture.destroying);
    free_value(value);
}

static uint64_t read_clock(void *context)
{
    return atomic_load_explicit(&((struct fixture *)context)->now_ns, memory_order_relaxed);
}

struct crema_config fixture_config(struct crema_config config)
{
    config.struct_size = sizeof config;
    config.context = &fixture;
    config.on_removal = note_removal;
    config.release = release_value;
    config.clock_ns = read_clock;
    config.seed = config.seed ? config.seed : 1;
    return config;
}

void open_cache(struct crema_config config)
{
    close_cache();
    config = fixture_config(config);
    for (size_t i = 0; i < LENGTH(fixture.removals); i++)
        fixture.removals[i] = 0;
    require(crema_create(&config, &fixture.cache) == 0);
}

void close_cache(void)
{
    if (!fixture.cache)
        return;
    check_structure();
    require(fixture.live_values == stats().entries);
    fixture.destroying = true;
    crema_destroy(fixture.cache);
    fixture.destroying = false;
    fixture.cache = NULL;
    require(fixture.live_values == 0);
}

int run_tests(const char *name, const TTest *const *tests, size_t count)
{
    Suite *suite = suite_create(name);
    SRunner *runner = srunner_create(suite);

    for (size_t i = 0; i < count; i++) {
        /* A case each, so that CK_RUN_CASE picks one test. */
        TCase *test_case = tcase_create(tests[i]->name);
        tcase_add_checked_fixture(test_case, NULL, close_cache);
        tcase_add_test(test_case, tests[i]);
        suite_add_tcase(suite, test_case);
    }
    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

void insert_value(struct value *value)
{
    uint64_t key = value->key;
    require(crema_insert(fixture.cache, &key, sizeof key, value) == 0);
}

void insert(uint64_t key, uint64_t version)
{
    insert_value(new_value(key, version));
}

void insert_range(uint64_t first, uint64_t count)
{
    for (uint64_t key = first; key < first + count; key++)
        insert(key, 1);
}

uint64_t find_with(uint64_t key, unsigned flags)
{
    require(crema_enter(fixture.cache) == 0);
    const struct value *value = crema_find(fixture.cache, &key, sizeof key, flags);
    require(!value || value->key == key);
    uint64_t version = value ? value->version : 0;
    crema_leave(fixture.cache);
    return version;
}

uint64_t find(uint64_t key)
{
    return find_with(key, 0);
}

uint64_t peek(uint64_t key)
{
    return find_with(key, CREMA_FIND_QUIET);
}

uint64_t version_of(struct crema_handle *handle)
{
    uint64_t version = handle ? ((const struct value *)crema_value(handle))->version : 0;

    crema_drop(fixture.cache, handle);
    return version;
}

int put(uint64_t key, uint64_t version)
{
    struct value *value = new_value(key, version);
    int error = crema_put(fixture.cache, &key, sizeof key, value);

    if (error)
        free_value(value);
    return error;
}

int invalidate(uint64_t key)
{
    return crema_invalidate(fixture.cache, &key, sizeof key);
}

void discard(uint64_t key)
{
    crema_discard(fixture.cache, &key, sizeof key);
}

struct crema_stats stats(void)
{
    struct crema_stats result = {.struct_size = sizeof result};

    crema_maintain(fixture.cache);
    crema_get_stats(fixture.cache, &result);
    return result;
}

uint64_t random_below(uint64_t *state, uint64_t limit)
{
    *state = *state * UINT64_C(6364136223846793005) + UINT64_C(1442695040888963407);
    return (uint64_t)(((unsigned __int128)*state * limit) >> 64);
}

pthread_t start_thread(void *(*run)(void *), void *argument)
{
    pthread_t thread;

    require(pthread_create(&thread, NULL, run, argument) == 0);
    return thread;
}

void run_threads(void *(*run)(void *), size_t count)
{
    struct {
        pthread_t id;
        uint64_t number;
    } *threads = calloc(count, sizeof *threads);

    require(threads);
    for (size_t i = 0; i < count; i++) {
        threads[i].number = i;
        threads[i].id = start_thread(run, &threads[i].number);
    }
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i].id, NULL);
    free(threads);
}
