/* Many threads at once. These tests say most under ThreadSanitizer and AddressSanitizer. */
#include "fixture.h"

#include <sched.h>

enum {
    THREADS = 12,
    ROUNDS = 2500,
    KEYS = 600,
    BATCH = 5
};

/* The store behind the cache. Writes to a key are ordered by the cache's claims alone. */
static struct {
    _Atomic uint64_t version;
    _Atomic uint64_t acknowledged; /* a version whose write has returned */
    atomic_int hooks_inside;
} store[KEYS];

static void enter_hook(uint64_t key)
{
    require(store[key].hooks_inside++ == 0);
}

/* Gives each value its version. Now and then it refuses, or stores only a part. */
static ssize_t write_store(void *context, const struct crema_change *changes, size_t count,
                           void *argument)
{
    uint64_t *versions = argument;
    uint64_t dice = versions[0];

    (void)context;
    for (size_t i = 0; i < count; i++)
        enter_hook(key_number(changes[i].key, changes[i].key_size));
    if (dice % 8 == 0)
        sched_yield();
    for (size_t i = 0; i < count; i++) {
        uint64_t key = key_number(changes[i].key, changes[i].key_size);
        if (dice != 1)
            versions[i] = ++store[key].version;
        if (changes[i].value)
            ((struct value *)changes[i].value)->version = versions[i];
        store[key].hooks_inside--;
    }
    return dice == 1 ? -ENOSPC : (ssize_t)count - (dice == 2);
}

static int note_delete(void *context, const void *key, size_t key_size, void *value,
                       enum crema_cause cause)
{
    uint64_t number = key_number(key, key_size);

    (void)context;
    enter_hook(number);
    require(value ? ((struct value *)value)->key == number : cause == CREMA_CAUSE_EXPLICIT);
    if (number % 16 == 0)
        sched_yield();
    store[number].hooks_inside--;
    return 0;
}

static struct value *weighted_value(uint64_t key, uint64_t version)
{
    struct value *value = new_value(key, version);

    value->weight = 1 + (key + version) % 4;
    return value;
}

static void load_store(void *context, struct crema_load *const *loads, size_t count)
{
    (void)context;
    for (size_t i = 0; i < count; i++) {
        size_t size;
        const void *bytes = crema_load_key(loads[i], &size);
        uint64_t key = key_number(bytes, size), version = store[key].version;
        if (key % 8 == 0)
            sched_yield();
        crema_load_finish(loads[i], 0, weighted_value(key, version));
    }
}

static uint64_t pick_key(uint64_t *random)
{
    return random_below(random, 1 + random_below(random, KEYS));
}

static void write_some(uint64_t *random)
{
    uint64_t keys[BATCH], versions[BATCH] = {random_below(random, 20)};
    struct crema_change changes[BATCH];
    size_t count = 1 + random_below(random, BATCH);
    uint64_t first = pick_key(random), stride = random_below(random, 2) ? 1 : KEYS - 1;

    for (size_t i = 0; i < count; i++) {
        keys[i] = (first + i * stride) % KEYS;
        changes[i] = (struct crema_change){
            &keys[i], sizeof keys[i], random_below(random, 8) ? weighted_value(keys[i], 0) : NULL};
    }
    ssize_t taken = crema_write(fixture.cache, changes, count, versions);
    for (size_t i = 0; i < count; i++) {
        if ((ssize_t)i >= taken)
            free_value(changes[i].value);
        if (taken >= 0)
            store[keys[i]].acknowledged = versions[i];
    }
}

static void find_burst(uint64_t *random)
{
    const struct value *found[16];
    uint64_t keys[LENGTH(found)];

    require(crema_enter(fixture.cache) == 0);
    for (size_t i = 0; i < LENGTH(found); i++) {
        keys[i] = pick_key(random);
        uint64_t at_least = store[keys[i]].acknowledged;
        found[i] = crema_find(fixture.cache, &keys[i], sizeof keys[i], 0);
        require(!found[i] || found[i]->version >= at_least);
    }
    if (random_below(random, 32) == 0)
        sched_yield();
    for (size_t i = 0; i < LENGTH(found); i++)
        require(!found[i] || found[i]->key == keys[i]);
    crema_leave(fixture.cache);
}

static void get_some(uint64_t *random)
{
    uint64_t keys[BATCH], at_least[BATCH];
    struct crema_request requests[BATCH];

    for (size_t i = 0; i < BATCH; i++) {
        keys[i] = pick_key(random);
        at_least[i] = store[keys[i]].acknowledged;
        requests[i] = (struct crema_request){.key = &keys[i], .key_size = sizeof keys[i]};
    }
    require(crema_get_all(fixture.cache, requests, BATCH) == 0);
    for (size_t i = 0; i < BATCH; i++)
        require(version_of(requests[i].handle) >= at_least[i]);
}

static uint64_t largest_maximum;

static void *use_everything(void *number)
{
    uint64_t random = *(uint64_t *)number;

    for (int round = 0; round < ROUNDS; round++) {
        uint64_t dice = random_below(&random, 100);
        if (dice < 35)
            find_burst(&random);
        else if (dice < 60)
            get_some(&random);
        else if (dice < 85)
            write_some(&random);
        else if (dice < 90)
            require(invalidate(pick_key(&random)) == 0);
        else if (dice < 95)
            discard(pick_key(&random));
        else if (dice < 99)
            fixture.now_ns += random_below(&random, 4 * MILLISECOND_NS);
        else
            require(crema_resize(fixture.cache, 1 + random_below(&random, largest_maximum)) == 0);
    }
    return NULL;
}

static void stress(struct crema_config config)
{
    config.on_write = write_store;
    config.on_load = load_store;
    largest_maximum = config.maximum;
    open_cache(config);
    run_threads(use_everything, THREADS);

    for (uint64_t key = 0; key < KEYS; key++)
        require(peek(key) == 0 || peek(key) == store[key].version);
    struct crema_stats now = stats();
    ck_assert(now.hits > 0 && now.evictions + now.rejections > 0 && now.invalidations > 0);
}

START_TEST(no_read_is_older_than_a_write_that_returned)
{
    stress((struct crema_config){.maximum = KEYS});
}
END_TEST

START_TEST(a_tiny_cache_stays_coherent)
{
    stress((struct crema_config){.maximum = 3, .on_delete = note_delete});
}
END_TEST

START_TEST(hooks_weights_expiry_and_refresh_work_together)
{
    stress((struct crema_config){.maximum = 2 * KEYS,
                                 .on_delete = note_delete,
                                 .weigh = weigh_value,
                                 .expire_after_write_ns = 40 * MILLISECOND_NS,
                                 .expire_after_access_ns = 15 * MILLISECOND_NS,
                                 .refresh_after_write_ns = 10 * MILLISECOND_NS});
    ck_assert_uint_gt(stats().expirations, 0);
}
END_TEST

enum {
    CONTENDED_KEYS = 4,
    OVERWRITE_ROUNDS = 20000
};

static void hold_across_an_overwrite(uint64_t key, uint64_t version)
{
    struct crema_handle *handle;

    if (crema_hold(fixture.cache, &key, sizeof key, 0, &handle) != 0)
        return;
    const struct value *value = crema_value(handle);
    insert(key, version);
    require(crema_value(handle) == value && value->key == key);
    crema_drop(fixture.cache, handle);
}

static void find_across_an_overwrite(uint64_t key, uint64_t version)
{
    require(crema_enter(fixture.cache) == 0);
    const struct value *value = crema_find(fixture.cache, &key, sizeof key, 0);
    insert(key, version);
    require(!value || value->key == key);
    crema_leave(fixture.cache);
}

static void *overwrite_and_read(void *number)
{
    uint64_t random = *(uint64_t *)number;

    for (uint64_t version = 1; version <= OVERWRITE_ROUNDS; version++) {
        uint64_t key = random_below(&random, CONTENDED_KEYS), dice = random_below(&random, 16);
        if (dice == 0)
            discard(key);
        else if (dice < 4)
            hold_across_an_overwrite(key, version);
        else if (dice < 7)
            find_across_an_overwrite(key, version);
        else
            insert(key, version);
    }
    return NULL;
}

/* The fixture checks that each value is announced once and then released once. */
START_TEST(a_value_in_use_outlives_racing_overwrites)
{
    open_cache((struct crema_config){.maximum = CONTENDED_KEYS - 1});
    run_threads(overwrite_and_read, 4);
    ck_assert_uint_gt(fixture.removals[CREMA_CAUSE_REPLACED], OVERWRITE_ROUNDS);
}
END_TEST

enum {
    RESIDENT = 200,
    GROWTH = 20000
};
static atomic_bool grown;

static void *grow_or_read(void *number)
{
    if (*(uint64_t *)number == 0) {
        insert_range(RESIDENT, GROWTH);
        for (uint64_t key = RESIDENT; key < RESIDENT + GROWTH; key++) {
            insert(key % RESIDENT, 2);
            discard(key);
            if (key % 500 == 0)
                crema_maintain(fixture.cache);
        }
        grown = true;
    }
    for (uint64_t key = 0; !grown; key++)
        require(find(key % RESIDENT) != 0);
    return NULL;
}

START_TEST(present_keys_are_found_while_the_table_grows_and_shrinks)
{
    open_cache((struct crema_config){.maximum = RESIDENT + GROWTH});
    insert_range(0, RESIDENT);
    run_threads(grow_or_read, 3);
    ck_assert_uint_eq(stats().misses, 0);
}
END_TEST

enum {
    CROWD = 300
};
static pthread_barrier_t all_inside;

static void *read_in_a_crowd(void *number)
{
    uint64_t key = *(uint64_t *)number;

    require(crema_enter(fixture.cache) == 0);
    const struct value *value = crema_find(fixture.cache, &key, sizeof key, 0);
    pthread_barrier_wait(&all_inside);
    require(key > 0 || count_open_seats() == CROWD);
    pthread_barrier_wait(&all_inside);
    discard(key);
    require(value && value->key == key);
    crema_leave(fixture.cache);
    return NULL;
}

START_TEST(hundreds_of_threads_come_and_go_and_leave_no_work_behind)
{
    open_cache((struct crema_config){.maximum = CROWD});
    pthread_barrier_init(&all_inside, NULL, CROWD);
    for (int wave = 0; wave < 2; wave++) {
        insert_range(0, CROWD);
        run_threads(read_in_a_crowd, CROWD);
        for (int pass = 0; pass < 3000; pass++) {
            insert(0, 1);
            discard(0);
        }
        ck_assert_uint_eq(count_open_seats(), 1);
    }
    ck_assert_uint_eq(stats().hits, 2 * CROWD);
    ck_assert_uint_eq(fixture.live_values, 0);
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        no_read_is_older_than_a_write_that_returned,
        a_tiny_cache_stays_coherent,
        hooks_weights_expiry_and_refresh_work_together,
        a_value_in_use_outlives_racing_overwrites,
        present_keys_are_found_while_the_table_grows_and_shrinks,
        hundreds_of_threads_come_and_go_and_leave_no_work_behind,
    };
    return run_tests("threads", tests, LENGTH(tests));
}
