/* Settings, keys, bounds, causes and stats, through the public headers. */
#include "fixture.h"

#include <stdlib.h>

static int try_create(struct crema_config config)
{
    struct crema_cache *cache;

    config.struct_size = config.struct_size ? config.struct_size : sizeof config;
    int error = crema_create(&config, &cache);
    require((error == 0) == (cache != NULL));
    crema_destroy(cache);
    return error;
}

static uint64_t any_lifetime(void *context, enum crema_event event, const void *key,
                             size_t key_size, const void *value, uint64_t remaining_ns)
{
    (void)context, (void)event, (void)key, (void)key_size, (void)value;
    return remaining_ns;
}

static void *allocate_counted(void *count, size_t size)
{
    ++*(int *)count;
    return malloc(size);
}

static void free_counted(void *count, void *memory)
{
    --*(int *)count;
    free(memory);
}

START_TEST(entries_come_from_the_programs_allocator_and_go_back_to_it)
{
    int count = 0;
    struct crema_config config = {sizeof(config), .maximum = 100, .context = &count,
                                  .allocate_entry = allocate_counted, .free_entry = free_counted};
    struct crema_cache *cache;

    ck_assert_int_eq(crema_create(&config, &cache), 0);
    for (int key = 0; key < 50; key++)
        ck_assert_int_eq(crema_insert(cache, &key, sizeof key, &count), 0);
    ck_assert_int_eq(count, 50);
    crema_destroy(cache);
    ck_assert_int_eq(count, 0);
}
END_TEST

START_TEST(bad_settings_are_refused)
{
    const struct crema_config bad[] = {
        {.struct_size = sizeof(size_t)},
        {.struct_size = sizeof(struct crema_config) - 1},
        {.struct_size = (size_t)1 << 30},
        {.maximum = CREMA_MAXIMUM_MAX + 1},
        {.lifetime_ns = any_lifetime, .expire_after_write_ns = 1},
        {.lifetime_ns = any_lifetime, .expire_after_access_ns = 1},
        {.refresh_after_write_ns = 1},
        {.loader_threads = 1},
        {.allocate_entry = allocate_counted},
        {.free_entry = free_counted},
    };

    for (size_t i = 0; i < LENGTH(bad); i++)
        ck_assert_msg(try_create(bad[i]) == -EINVAL, "config %zu was not refused", i);
    ck_assert_int_eq(try_create((struct crema_config){.maximum = CREMA_MAXIMUM_MAX}), 0);
    open_cache((struct crema_config){.maximum = 1});
    ck_assert_int_eq(crema_resize(fixture.cache, CREMA_MAXIMUM_MAX + 1), -EINVAL);
}
END_TEST

START_TEST(a_config_from_an_older_header_ends_where_it_says)
{
    struct crema_config config = {.struct_size =
                                      offsetof(struct crema_config, refresh_after_write_ns),
                                  .refresh_after_write_ns = 1};
    ck_assert_int_eq(try_create(config), 0);
}
END_TEST

START_TEST(a_config_from_a_newer_header_works_unless_it_sets_a_new_field)
{
    struct {
        struct crema_config known;
        uint64_t unknown;
    } newer = {.known.struct_size = sizeof newer};
    struct crema_cache *cache;

    ck_assert_int_eq(crema_create(&newer.known, &cache), 0);
    crema_destroy(cache);
    newer.unknown = 1;
    ck_assert_int_eq(crema_create(&newer.known, &cache), -ENOTSUP);
}
END_TEST

START_TEST(stats_fill_exactly_the_callers_struct)
{
    struct {
        struct crema_stats known;
        uint64_t unknown;
    } newer = {.known.struct_size = sizeof newer, .unknown = 7};
    struct crema_stats older = {.struct_size = offsetof(struct crema_stats, evictions),
                                .evictions = 7};

    open_cache((struct crema_config){.maximum = 9});
    find(1);
    crema_get_stats(fixture.cache, &older);
    crema_get_stats(fixture.cache, &newer.known);
    ck_assert(older.misses == 1 && older.evictions == 7);
    ck_assert(newer.known.maximum == 9 && newer.unknown == 0);
}
END_TEST

START_TEST(keys_of_every_size_differ_by_any_byte)
{
    static unsigned char key[CREMA_KEY_SIZE_MAX + 1];
    const size_t sizes[] = {0, 1, 3, 7, 8, 9, 15, 16, 17, 128, 241, CREMA_KEY_SIZE_MAX};

    open_cache((struct crema_config){.maximum = 100});
    for (size_t i = 0; i < LENGTH(sizes); i++)
        require(crema_insert(fixture.cache, key, sizes[i], new_value(0, sizes[i])) == 0);
    require(crema_enter(fixture.cache) == 0);
    for (size_t i = 0; i < LENGTH(sizes); i++) {
        const struct value *value = crema_find(fixture.cache, key, sizes[i], 0);
        require(value && value->version == sizes[i]);
        for (size_t at = 0; at < sizes[i]; at += 1 + sizes[i] / 64) {
            key[at] = 1;
            require(!crema_find(fixture.cache, key, sizes[i], 0));
            key[at] = 0;
        }
    }
    ck_assert(crema_find(fixture.cache, NULL, 0, 0));
    ck_assert(!crema_find(fixture.cache, key, sizeof key, 0));
    crema_leave(fixture.cache);

    ck_assert_int_eq(crema_insert(fixture.cache, key, sizeof key, key), -EINVAL);
    ck_assert_int_eq(crema_insert(fixture.cache, key, 1, NULL), -EINVAL);
}
END_TEST

START_TEST(each_removal_is_announced_with_its_cause)
{
    open_cache((struct crema_config){.maximum = 2, .expire_after_write_ns = SECOND_NS});
    insert(1, 1);
    ck_assert_int_eq(put(1, 2), 0);
    ck_assert_uint_eq(fixture.removals[CREMA_CAUSE_REPLACED], 1);
    discard(1);
    insert(1, 3);
    ck_assert_int_eq(invalidate(1), 0);
    ck_assert_int_eq(invalidate(1), 0);
    ck_assert_uint_eq(fixture.removals[CREMA_CAUSE_EXPLICIT], 2);
    insert_range(10, 5);
    ck_assert_uint_eq(fixture.removals[CREMA_CAUSE_SIZE], 3);
    fixture.now_ns = 2 * SECOND_NS;

    struct crema_stats now = stats();
    ck_assert_uint_eq(fixture.removals[CREMA_CAUSE_EXPIRED], 2);
    ck_assert(now.invalidations == 2 && now.evictions + now.rejections == 3);
    ck_assert(now.expirations == 2 && now.entries == 0);
}
END_TEST

static void put_a_note(struct value *value, enum crema_cause cause)
{
    if (cause == CREMA_CAUSE_REPLACED && value->version == 1)
        require(invalidate(value->key ^ 1) == 0 && put(value->key + 10, 9) == 0);
}

START_TEST(the_listener_may_change_the_keys_of_its_own_batch)
{
    uint64_t keys[] = {0, 1};
    struct crema_change changes[] = {{&keys[0], sizeof keys[0], new_value(0, 2)},
                                     {&keys[1], sizeof keys[1], new_value(1, 2)}};

    open_cache((struct crema_config){.maximum = 10});
    insert_range(0, 2);
    fixture.on_removal = put_a_note;
    ck_assert_int_eq(crema_write(fixture.cache, changes, 2, NULL), 2);
    ck_assert(peek(0) == 0 && peek(1) == 0 && peek(10) == 9 && peek(11) == 9);
}
END_TEST

START_TEST(one_thread_never_takes_the_cache_past_its_maximum)
{
    const uint64_t maximums[] = {0, 1, 2, 3, 7, 256, 1000};

    for (size_t i = 0; i < LENGTH(maximums); i++) {
        open_cache((struct crema_config){.maximum = maximums[i]});
        for (uint64_t key = 0; key < 3000; key++) {
            insert(key, 1);
            require(fixture.live_values <= maximums[i]);
        }
        ck_assert_uint_eq(stats().entries, maximums[i]);
    }
}
END_TEST

static void insert_weighing(uint64_t key, uint32_t weight)
{
    struct value *value = new_value(key, 1);

    value->weight = weight;
    insert_value(value);
}

START_TEST(weights_bound_the_cache)
{
    open_cache((struct crema_config){.maximum = 100, .weigh = weigh_value});
    insert_weighing(1, 0);
    insert_weighing(2, 30);
    ck_assert_uint_eq(stats().weight, 31);
    insert_weighing(2, 60);
    ck_assert_uint_eq(stats().weight, 61);

    insert_weighing(3, UINT32_MAX);
    ck_assert(peek(1) && peek(2) && !peek(3));
    insert_weighing(4, 60);
    ck_assert(!peek(2) || !peek(4));
}
END_TEST

START_TEST(shrinking_keeps_the_hot_keys_and_growing_makes_room)
{
    open_cache((struct crema_config){.maximum = 2000});
    insert_range(0, 2000);
    for (uint64_t i = 0; i < 500; i++)
        find(i % 100);

    ck_assert_int_eq(crema_resize(fixture.cache, 200), 0);
    ck_assert_uint_eq(fixture.live_values, 200);
    for (uint64_t key = 0; key < 100; key++)
        require(peek(key));
    check_structure();

    ck_assert_int_eq(crema_resize(fixture.cache, 3000), 0);
    insert_range(5000, 2800);
    ck_assert(stats().entries == 3000 && stats().maximum == 3000);
}
END_TEST

START_TEST(hits_and_misses_are_counted_unless_quiet)
{
    open_cache((struct crema_config){.maximum = 10});
    ck_assert_double_eq(stats().hit_ratio, 0);
    find(1);
    insert(1, 1);
    find(1);
    find(1);
    find_with(1, CREMA_FIND_REPEAT);
    peek(1);
    peek(2);

    struct crema_stats now = stats();
    ck_assert(now.hits == 3 && now.misses == 1);
    ck_assert_double_eq(now.hit_ratio, 0.75);
}
END_TEST

START_TEST(only_a_plain_hit_promotes)
{
    open_cache((struct crema_config){.maximum = 1000});
    insert_range(0, 1000);
    uint64_t before = stats().protected_weight;

    find_with(5, CREMA_FIND_QUIET);
    find_with(5, CREMA_FIND_REPEAT);
    ck_assert_uint_eq(stats().protected_weight, before);
    find(5);
    ck_assert_uint_eq(stats().protected_weight, before + 1);
}
END_TEST

START_TEST(promoted_keys_displace_frequent_ones_and_outlast_a_scan)
{
    open_cache((struct crema_config){.maximum = 1000});
    insert_range(0, 1000);
    for (uint64_t i = 0; i < 5000; i++)
        find_with(i % 1000, CREMA_FIND_UNSAMPLED);

    uint64_t key = 2000;
    ck_assert_int_eq(crema_promote(fixture.cache, &key, sizeof key), -ENOENT);
    for (; key < 2700; key++) {
        insert(key, 1);
        require(crema_promote(fixture.cache, &key, sizeof key) == 0);
    }
    insert_range(10000, 3000);
    for (key = 2000; key < 2700; key++)
        require(peek(key));
}
END_TEST

static int would_admit(uint64_t key)
{
    return crema_would_admit(fixture.cache, &key, sizeof key);
}

START_TEST(a_forecast_of_admission_agrees_with_the_verdict_and_is_no_use)
{
    open_cache((struct crema_config){.maximum = 1000});
    ck_assert_int_eq(would_admit(5000), 1);
    insert_range(0, 1100);
    for (int i = 0; i < 20; i++)
        ck_assert_int_eq(would_admit(5000), 0);

    int forecast = 0;
    for (uint64_t round = 0; !forecast; round++) {
        ck_assert_uint_lt(round, 10);
        forecast = would_admit(5000);
        insert(5000, 1);
        insert_range(10000 + 200 * round, 200);
        ck_assert_int_eq(peek(5000) != 0, forecast);
    }
}
END_TEST

START_TEST(room_for_less_than_an_entry_does_not_make_a_forecast_of_admission)
{
    open_cache((struct crema_config){.maximum = 1005, .weigh = weigh_value});
    for (uint64_t key = 0; key < 120; key++)
        insert_weighing(key, 10);
    ck_assert_uint_eq(stats().weight, 1000);
    ck_assert_int_eq(would_admit(5000), 0);
}
END_TEST

static int exchange(uint64_t key, const void *expected, uint64_t version)
{
    struct value *value = new_value(key, version);
    int error = crema_exchange(fixture.cache, &key, sizeof key, expected, value);
    if (error)
        free_value(value);
    return error;
}

static const void *value_of(uint64_t key)
{
    require(crema_enter(fixture.cache) == 0);
    const void *value = crema_find(fixture.cache, &key, sizeof key, CREMA_FIND_QUIET);
    crema_leave(fixture.cache);
    return value;
}

START_TEST(an_exchange_takes_only_the_expected_value_and_is_no_use)
{
    open_cache((struct crema_config){.maximum = 1000});
    insert_range(0, 1000);
    struct crema_stats before = stats();

    ck_assert_int_eq(exchange(5, value_of(6), 2), -ENOENT);
    ck_assert_int_eq(exchange(5000, value_of(6), 2), -ENOENT);
    ck_assert_uint_eq(peek(5), 1);
    for (uint64_t key = 0; key < 1000; key++)
        require(exchange(key, value_of(key), 2) == 0 && peek(key) == 2);
    ck_assert_uint_eq(fixture.removals[CREMA_CAUSE_REPLACED], 1000);
    ck_assert_uint_eq(stats().protected_weight, before.protected_weight);
    ck_assert_uint_eq(stats().window_weight, before.window_weight);
}
END_TEST

enum {
    PARTS = 10
};

/* Returns how many parts of the object were cached. Those that were not are inserted. */
static unsigned read_object(uint64_t object, bool is_quiet)
{
    unsigned found = 0;
    for (uint64_t key = object * PARTS; key < (object + 1) * PARTS; key++)
        found += find_with(key, is_quiet ? CREMA_FIND_QUIET : CREMA_FIND_UNSAMPLED) != 0;
    for (uint64_t key = object * PARTS; !found && !is_quiet && key < (object + 1) * PARTS; key++)
        require((key % PARTS ? crema_insert_next : crema_insert)(fixture.cache, &key, sizeof key,
                                                                 new_value(key, 1)) == 0);
    return found;
}

START_TEST(the_parts_of_an_object_stay_or_go_together)
{
    uint64_t dice = 1, whole = 0, broken = 0;
    open_cache((struct crema_config){.maximum = 1005});
    for (int i = 0; i < 5000; i++)
        read_object(random_below(&dice, 1 + random_below(&dice, 400)), false);
    ck_assert_uint_gt(stats().evictions, 100);
    for (uint64_t object = 0; object < 400; object++) {
        whole += read_object(object, true) == PARTS;
        broken += read_object(object, true) % PARTS != 0;
    }
    ck_assert_uint_ge(whole, 97);
    ck_assert_uint_eq(broken, 0);
}
END_TEST

START_TEST(keys_that_share_their_hashed_bytes_stay_apart_and_share_their_history)
{
    uint64_t versions[][2] = {{5000, 1}, {5000, 2}};
    open_cache((struct crema_config){.maximum = 100, .hashed_key_size = sizeof(uint64_t)});
    insert_range(0, 200);
    require(crema_enter(fixture.cache) == 0);
    for (uint64_t i = 0; i < 2; i++)
        require(crema_insert(fixture.cache, versions[i], sizeof versions[i],
                             new_value(5000, 1 + i)) == 0);
    const struct value *newer = crema_find(fixture.cache, versions[1], sizeof versions[1], 0);
    ck_assert_uint_eq(newer->version, 2);
    crema_discard(fixture.cache, versions[1], sizeof versions[1]);
    ck_assert_ptr_null(crema_find(fixture.cache, versions[1], sizeof versions[1], 0));
    crema_leave(fixture.cache);

    /* Each version is used once, and could never win by itself. */
    ck_assert_uint_eq(stats().evictions, 0);
    for (uint64_t key[] = {5000, 3}; key[1] < 10; key[1]++) {
        require(crema_insert(fixture.cache, key, sizeof key, new_value(5000, key[1])) == 0);
        insert_range(10 * key[1] + 1000, 10);
    }
    ck_assert_uint_gt(stats().evictions, 0);
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        entries_come_from_the_programs_allocator_and_go_back_to_it,
        bad_settings_are_refused,
        a_config_from_an_older_header_ends_where_it_says,
        a_config_from_a_newer_header_works_unless_it_sets_a_new_field,
        stats_fill_exactly_the_callers_struct,
        keys_of_every_size_differ_by_any_byte,
        each_removal_is_announced_with_its_cause,
        the_listener_may_change_the_keys_of_its_own_batch,
        one_thread_never_takes_the_cache_past_its_maximum,
        weights_bound_the_cache,
        shrinking_keeps_the_hot_keys_and_growing_makes_room,
        hits_and_misses_are_counted_unless_quiet,
        only_a_plain_hit_promotes,
        promoted_keys_displace_frequent_ones_and_outlast_a_scan,
        a_forecast_of_admission_agrees_with_the_verdict_and_is_no_use,
        room_for_less_than_an_entry_does_not_make_a_forecast_of_admission,
        an_exchange_takes_only_the_expected_value_and_is_no_use,
        the_parts_of_an_object_stay_or_go_together,
        keys_that_share_their_hashed_bytes_stay_apart_and_share_their_history,
    };
    return run_tests("basics", tests, LENGTH(tests));
}
