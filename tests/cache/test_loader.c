/* Loading and refreshing. */
#include "fixture.h"

#include <unistd.h>

enum {
    KEY = 7,
    LOADED = 100,
    WAITERS = 32,
    LOAD_NS = 5000
};

static struct {
    atomic_int calls, keys;
    bool deferred; /* leaves each load in `pending`, for the test to finish */
    int error;
    struct crema_load *pending[8];
    sem_t called;
    pthread_t thread;
} loader;

static struct answer {
    atomic_int calls;
    int error;
    uint64_t version;
} answers[2];

static uint64_t key_of(const struct crema_load *load)
{
    size_t size;
    const void *bytes = crema_load_key(load, &size);
    return key_number(bytes, size);
}

static void finish(struct crema_load *load, uint64_t version)
{
    crema_load_finish(load, 0, new_value(key_of(load), version));
}

static void on_load(void *context, struct crema_load *const *loads, size_t count)
{
    require(context == &fixture);
    loader.calls++;
    loader.thread = pthread_self();
    for (size_t i = 0; i < count; i++) {
        int number = loader.keys++;
        if (loader.deferred) {
            loader.pending[number] = loads[i];
            continue;
        }
        fixture.now_ns += LOAD_NS;
        if (loader.error)
            crema_load_finish(loads[i], loader.error, NULL);
        else
            finish(loads[i], LOADED);
    }
    sem_post(&loader.called);
}

static ssize_t refuse_writes(void *context, const struct crema_change *changes, size_t count,
                             void *argument)
{
    (void)context, (void)changes, (void)count, (void)argument;
    ck_abort_msg("A load called on_write");
    return -EROFS;
}

static void open_loading(struct crema_config config)
{
    config.maximum = config.maximum ? config.maximum : 100;
    config.on_load = on_load;
    sem_init(&loader.called, 0, 0);
    open_cache(config);
}

/* Returns the version, or the error. */
static int64_t get(uint64_t key)
{
    struct crema_handle *handle;
    int error = crema_get(fixture.cache, &key, sizeof key, &handle);

    require(!error == !!handle);
    return error ? error : (int64_t)version_of(handle);
}

static void note_answer(void *argument, int error, struct crema_handle *handle)
{
    struct answer *answer = argument;

    answer->error = error;
    answer->version = version_of(handle);
    answer->calls++;
}

static void get_async(uint64_t key, struct answer *answer)
{
    *answer = (struct answer){0};
    require(crema_get_async(fixture.cache, &key, sizeof key, note_answer, answer) == 0);
}

START_TEST(a_miss_loads_and_a_failure_is_not_kept)
{
    open_loading(
        (struct crema_config){.on_write = refuse_writes, .expire_after_write_ns = SECOND_NS});
    loader.error = -EIO;
    ck_assert_int_eq(get(KEY), -EIO);
    loader.error = 0;
    ck_assert_int_eq(get(KEY), LOADED);
    ck_assert_int_eq(get(KEY), LOADED);
    fixture.now_ns += SECOND_NS;
    ck_assert_int_eq(get(KEY), LOADED);

    struct crema_stats now = stats();
    ck_assert(now.hits == 1 && now.misses == 3 && now.expirations == 1);
    ck_assert(now.load_successes == 2 && now.load_failures == 1);
    ck_assert(now.load_time_ns == 3 * (uint64_t)LOAD_NS && now.load_penalty_ns == LOAD_NS);
}
END_TEST

START_TEST(bad_requests_are_refused)
{
    static struct crema_request requests[CREMA_BATCH_MAX + 1];
    struct crema_handle *handle;

    open_cache((struct crema_config){.maximum = 10});
    ck_assert_int_eq(get(KEY), -EINVAL);
    ck_assert_int_eq(crema_get_async(fixture.cache, "k", 1, note_answer, answers), -EINVAL);
    open_loading((struct crema_config){0});
    ck_assert_int_eq(crema_get(fixture.cache, "", CREMA_KEY_SIZE_MAX + 1, &handle), -EINVAL);
    ck_assert_int_eq(crema_get_all(fixture.cache, requests, LENGTH(requests)), -E2BIG);
    ck_assert(loader.calls == 0 && answers[0].calls == 0);
}
END_TEST

START_TEST(a_loaded_value_is_returned_even_if_the_cache_keeps_nothing)
{
    open_loading((struct crema_config){0});
    crema_resize(fixture.cache, 0);
    ck_assert_int_eq(get(KEY), LOADED);
    ck_assert_uint_eq(fixture.live_values, 0);
}
END_TEST

static void *get_or_finish(void *number)
{
    if (*(uint64_t *)number < WAITERS) {
        require(get(KEY) == LOADED);
        return NULL;
    }
    sem_wait(&loader.called);
    while (stats().misses < WAITERS)
        usleep(1000);
    finish(loader.pending[0], LOADED);
    return NULL;
}

START_TEST(many_waiters_share_one_load)
{
    open_loading((struct crema_config){0});
    loader.deferred = true;
    run_threads(get_or_finish, WAITERS + 1);
    ck_assert_int_eq(loader.keys, 1);
}
END_TEST

START_TEST(an_async_get_is_answered_when_its_load_ends)
{
    open_loading((struct crema_config){0});
    loader.deferred = true;
    get_async(KEY, &answers[0]);
    get_async(KEY, &answers[1]);
    ck_assert(loader.keys == 1 && answers[0].calls == 0);
    crema_load_finish(loader.pending[0], 0, NULL);
    ck_assert(answers[0].calls == 1 && answers[0].error == -ENOENT && answers[1].error == -ENOENT);

    get_async(KEY, &answers[0]);
    finish(loader.pending[1], LOADED);
    get_async(KEY, &answers[1]);
    ck_assert(answers[0].version == LOADED && answers[1].version == LOADED && loader.keys == 2);
}
END_TEST

static void *finish_two_loads(void *unused)
{
    sem_wait(&loader.called);
    sem_wait(&loader.called);
    crema_load_finish(loader.pending[2], -EIO, NULL);
    finish(loader.pending[1], 40);
    finish(loader.pending[0], 20);
    return unused;
}

START_TEST(a_bulk_get_loads_in_one_call_what_nobody_else_is_loading)
{
    const uint64_t keys[] = {1, 2, 4, 4, 5}, versions[] = {10, 20, 40, 40, 0};
    struct crema_request requests[LENGTH(keys)];

    open_loading((struct crema_config){0});
    loader.deferred = true;
    insert(1, 10);
    get_async(2, &answers[0]);
    for (size_t i = 0; i < LENGTH(keys); i++)
        requests[i] = (struct crema_request){.key = &keys[i], .key_size = sizeof keys[i]};

    pthread_t finisher = start_thread(finish_two_loads, NULL);
    ck_assert_int_eq(crema_get_all(fixture.cache, requests, LENGTH(keys)), -EIO);
    pthread_join(finisher, NULL);
    ck_assert(loader.calls == 2 && loader.keys == 3);
    for (size_t i = 0; i < LENGTH(keys); i++) {
        ck_assert_int_eq(requests[i].error, versions[i] ? 0 : -EIO);
        ck_assert_uint_eq(version_of(requests[i].handle), versions[i]);
    }
}
END_TEST

START_TEST(a_put_overtakes_a_load)
{
    open_loading((struct crema_config){0});
    loader.deferred = true;
    get_async(KEY, &answers[0]);
    ck_assert_int_eq(put(KEY, 2), 0);
    finish(loader.pending[0], 1);
    ck_assert(answers[0].version == 1 && peek(KEY) == 2);
}
END_TEST

START_TEST(nobody_joins_a_load_from_before_a_removal)
{
    open_loading((struct crema_config){0});
    loader.deferred = true;
    get_async(KEY, &answers[0]);
    ck_assert_int_eq(invalidate(KEY), 0);
    get_async(KEY, &answers[1]);
    finish(loader.pending[0], 1);
    ck_assert(answers[0].version == 1 && answers[1].calls == 0 && peek(KEY) == 0);

    discard(KEY);
    finish(loader.pending[1], 2);
    ck_assert(answers[1].version == 2 && peek(KEY) == 0);
}
END_TEST

static void start_refresh(void)
{
    open_loading((struct crema_config){.refresh_after_write_ns = SECOND_NS});
    loader.deferred = true;
    insert(KEY, 1);
    fixture.now_ns += SECOND_NS - 1;
    ck_assert_int_eq(get(KEY), 1);
    fixture.now_ns += 1;
    peek(KEY);
    ck_assert_int_eq(loader.keys, 0);
    ck_assert_int_eq(get(KEY), 1);
    ck_assert_uint_eq(find(KEY), 1);
    ck_assert_int_eq(loader.keys, 1);
}

START_TEST(a_refresh_serves_the_old_value_until_the_new_one_comes)
{
    start_refresh();
    ck_assert_uint_eq(((struct value *)crema_load_old_value(loader.pending[0]))->version, 1);
    finish(loader.pending[0], 2);
    ck_assert(get(KEY) == 2 && loader.keys == 1 && fixture.removals[CREMA_CAUSE_REPLACED] == 1);
}
END_TEST

START_TEST(a_failed_refresh_is_tried_again_unless_the_key_is_gone)
{
    start_refresh();
    crema_load_finish(loader.pending[0], -EIO, NULL);
    ck_assert(get(KEY) == 1 && loader.keys == 2);
    crema_load_finish(loader.pending[1], -ENOENT, NULL);
    ck_assert_uint_eq(peek(KEY), 0);
}
END_TEST

START_TEST(a_refresh_does_not_undo_a_put)
{
    start_refresh();
    ck_assert_int_eq(put(KEY, 3), 0);
    finish(loader.pending[0], 2);
    ck_assert_uint_eq(peek(KEY), 3);
}
END_TEST

START_TEST(loader_threads_run_refreshes_and_async_gets)
{
    open_loading((struct crema_config){.refresh_after_write_ns = SECOND_NS, .loader_threads = 1});
    insert(KEY, 1);
    fixture.now_ns += SECOND_NS;
    ck_assert_int_eq(get(KEY), 1);
    sem_wait(&loader.called);
    ck_assert(peek(KEY) == LOADED && !pthread_equal(loader.thread, pthread_self()));

    get_async(KEY + 1, &answers[0]);
    sem_wait(&loader.called);
    ck_assert(answers[0].version == LOADED && !pthread_equal(loader.thread, pthread_self()));
}
END_TEST

static void *finish_late(void *unused)
{
    usleep(30 * 1000);
    finish(loader.pending[0], LOADED);
    return unused;
}

START_TEST(destroy_waits_for_unfinished_loads)
{
    open_loading((struct crema_config){0});
    loader.deferred = true;
    get_async(KEY, &answers[0]);
    fixture.destroying = true;
    pthread_t finisher = start_thread(finish_late, NULL);
    crema_destroy(fixture.cache);
    fixture.cache = NULL;
    ck_assert(answers[0].version == LOADED && fixture.live_values == 0);
    pthread_join(finisher, NULL);
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        a_miss_loads_and_a_failure_is_not_kept,
        bad_requests_are_refused,
        a_loaded_value_is_returned_even_if_the_cache_keeps_nothing,
        many_waiters_share_one_load,
        an_async_get_is_answered_when_its_load_ends,
        a_bulk_get_loads_in_one_call_what_nobody_else_is_loading,
        a_put_overtakes_a_load,
        nobody_joins_a_load_from_before_a_removal,
        a_refresh_serves_the_old_value_until_the_new_one_comes,
        a_failed_refresh_is_tried_again_unless_the_key_is_gone,
        a_refresh_does_not_undo_a_put,
        loader_threads_run_refreshes_and_async_gets,
        destroy_waits_for_unfinished_loads,
    };
    return run_tests("loader", tests, LENGTH(tests));
}
