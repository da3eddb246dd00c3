/* How long values live: at least while they are held, and hardly longer. */
#include "fixture.h"

#include "cache/core.h"

static const struct value *find_value(struct crema_cache *cache, uint64_t key)
{
    return crema_find(cache, &key, sizeof key, 0);
}

static struct crema_handle *hold(uint64_t key)
{
    struct crema_handle *handle;

    require(crema_hold(fixture.cache, &key, sizeof key, 0, &handle) == 0);
    return handle;
}

START_TEST(a_found_value_lasts_until_the_outermost_leave)
{
    open_cache((struct crema_config){.maximum = 10});
    insert(1, 1);
    ck_assert_int_eq(crema_enter(fixture.cache), 0);
    ck_assert_int_eq(crema_enter(fixture.cache), 0);
    const struct value *value = find_value(fixture.cache, 1);
    crema_leave(fixture.cache);

    discard(1);
    ck_assert_uint_eq(stats().retired, 1);
    ck_assert(fixture.live_values == 1 && value->key == 1);
    crema_leave(fixture.cache);
    crema_maintain(fixture.cache);
    ck_assert_uint_eq(fixture.live_values, 0);
}
END_TEST

START_TEST(nothing_is_found_outside_a_section)
{
    open_cache((struct crema_config){.maximum = 10});
    insert(1, 1);
    crema_leave(fixture.cache);
    ck_assert_ptr_null(find_value(fixture.cache, 1));
    ck_assert_uint_eq(find(1), 1);
    ck_assert_ptr_null(find_value(fixture.cache, 1));
}
END_TEST

START_TEST(one_thread_may_be_inside_many_caches)
{
    struct crema_config config = fixture_config((struct crema_config){.maximum = 10});
    struct crema_cache *caches[20];
    uint64_t key = 1;

    for (size_t i = 0; i < LENGTH(caches); i++) {
        require(crema_create(&config, &caches[i]) == 0);
        require(crema_insert(caches[i], &key, sizeof key, new_value(key, i)) == 0);
        require(crema_enter(caches[i]) == 0);
    }
    for (size_t i = 0; i < LENGTH(caches); i++) {
        require(crema_enter(caches[i]) == 0);
        crema_leave(caches[i]);
        const struct value *value = find_value(caches[i], key);
        crema_discard(caches[i], &key, sizeof key);
        require(value && value->version == i && fixture.live_values == LENGTH(caches) - i);
        crema_leave(caches[i]);
        crema_maintain(caches[i]);
        require(fixture.live_values == LENGTH(caches) - i - 1);
        crema_destroy(caches[i]);
    }
}
END_TEST

static void *drop_elsewhere(void *handle)
{
    require(version_of(handle) == 1);
    return NULL;
}

START_TEST(a_handle_keeps_its_value_and_no_other)
{
    struct crema_handle *missing;

    open_cache((struct crema_config){.maximum = 10});
    insert(1, 1);
    struct crema_handle *first = hold(1), *second = hold(1);
    discard(1);
    insert_range(100, 1000);
    ck_assert_uint_eq(fixture.live_values, 11);
    ck_assert_int_eq(crema_hold(fixture.cache, "none", 4, 0, &missing), -ENOENT);
    ck_assert_ptr_null(missing);

    ck_assert_uint_eq(version_of(first), 1);
    ck_assert_uint_eq(fixture.live_values, 11);
    pthread_join(start_thread(drop_elsewhere, second), NULL);
    ck_assert_uint_eq(fixture.live_values, 10);
}
END_TEST

/* Ten fill the cache, and eight may wait for the reader. */
static void *insert_many(void *unused)
{
    insert_range(100, 18);
    uint64_t started_ns = monotonic_ns();
    insert(118, 1);
    require(monotonic_ns() - started_ns >= 50 * MILLISECOND_NS);
    insert_range(119, 981);
    return unused;
}

START_TEST(a_writer_waits_for_a_slow_reader_but_not_for_ever)
{
    open_cache((struct crema_config){.maximum = 10});
    ck_assert_int_eq(crema_enter(fixture.cache), 0);
    pthread_join(start_thread(insert_many, NULL), NULL);
    ck_assert_uint_eq(stats().retired, 990);
    crema_leave(fixture.cache);
}
END_TEST

enum {
    WRITERS = 4,
    WRITES = 3000
};
static _Atomic uint64_t most_live_values;

static void *insert_and_watch(void *number)
{
    for (uint64_t i = 0; i < WRITES; i++) {
        insert(*(uint64_t *)number * WRITES + i, 1);
        uint64_t live = fixture.live_values, most = most_live_values;
        while (live > most && !atomic_compare_exchange_weak(&most_live_values, &most, live)) {
        }
    }
    return NULL;
}

START_TEST(many_writers_overshoot_a_small_maximum_by_little)
{
    const uint64_t maximums[] = {1, 16, 256};

    for (size_t i = 0; i < LENGTH(maximums); i++) {
        most_live_values = 0;
        open_cache((struct crema_config){.maximum = maximums[i]});
        run_threads(insert_and_watch, WRITERS);
        /* Two wait in the buffer; each writer has one in hand and two on the way to release. */
        ck_assert_uint_le(most_live_values, maximums[i] + 2 + 3 * (uint64_t)WRITERS);
    }
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        a_found_value_lasts_until_the_outermost_leave,
        nothing_is_found_outside_a_section,
        one_thread_may_be_inside_many_caches,
        a_handle_keeps_its_value_and_no_other,
        a_writer_waits_for_a_slow_reader_but_not_for_ever,
        many_writers_overshoot_a_small_maximum_by_little,
    };
    return run_tests("lifetime", tests, LENGTH(tests));
}
