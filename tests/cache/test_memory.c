/* Failing allocations, and the size of those that succeed. The linker routes them through here. */
#include "fixture.h"

#include <malloc.h>

void *__real_malloc(size_t size);
void *__real_calloc(size_t count, size_t size);
void *__real_aligned_alloc(size_t alignment, size_t size);
void __real_free(void *memory);
void *__wrap_malloc(size_t size);
void *__wrap_calloc(size_t count, size_t size);
void *__wrap_aligned_alloc(size_t alignment, size_t size);
void __wrap_free(void *memory);

static _Thread_local struct {
    bool rationed;
    unsigned allowed; /* while rationed, every allocation after this many fails */
    unsigned refused;
} ration;

/* Check allocates too, so each test starts this afresh and uses `require`. */
static _Atomic int64_t heap_bytes;

static void allow(unsigned allocations)
{
    ration.rationed = true;
    ration.allowed = allocations;
}

static void allow_all(void)
{
    ration.rationed = false;
}

static bool refuse(void)
{
    if (!ration.rationed || ration.allowed-- > 0)
        return false;
    ration.allowed = 0;
    ration.refused++;
    return true;
}

/* As glibc's malloc has it, whichever is in use: a word of header, in steps of 16 bytes. */
static void *account(void *memory, int64_t sign)
{
    if (memory)
        heap_bytes += sign * (int64_t)((malloc_usable_size(memory) + 8 + 15) / 16 * 16);
    return memory;
}

void *__wrap_malloc(size_t size)
{
    return refuse() ? NULL : account(__real_malloc(size), 1);
}

void *__wrap_calloc(size_t count, size_t size)
{
    return refuse() ? NULL : account(__real_calloc(count, size), 1);
}

void *__wrap_aligned_alloc(size_t alignment, size_t size)
{
    return refuse() ? NULL : account(__real_aligned_alloc(alignment, size), 1);
}

void __wrap_free(void *memory)
{
    __real_free(account(memory, -1));
}

static unsigned hook_calls, loads_begun;

/* Once a callback has run, no more memory is to be had. */
static ssize_t on_write(void *context, const struct crema_change *changes, size_t count,
                        void *argument)
{
    (void)context, (void)changes, (void)argument;
    hook_calls++;
    allow(0);
    return (ssize_t)count;
}

static void on_load(void *context, struct crema_load *const *loads, size_t count)
{
    (void)context;
    for (size_t i = 0; i < count; i++, loads_begun++) {
        size_t size;
        const void *key = crema_load_key(loads[i], &size);
        allow_all();
        struct value *value = new_value(key_number(key, size), 2);
        allow(0);
        crema_load_finish(loads[i], 0, value);
    }
}

START_TEST(creation_fails_cleanly_at_every_allocation)
{
    struct crema_config config = fixture_config(
        (struct crema_config){.maximum = 100, .on_load = on_load, .loader_threads = 2});
    unsigned allowed = 0;

    heap_bytes = 0;
    for (;; allowed++) {
        allow(allowed);
        int error = crema_create(&config, &fixture.cache);
        allow_all();
        if (!error)
            break;
        require(error == -ENOMEM && !fixture.cache && heap_bytes == 0);
    }
    require(allowed >= 4);
    close_cache();
    require(heap_bytes == 0);
}
END_TEST

enum {
    BATCH = 3
};

/* Each of these brings version 2 of `key`, or fails for want of memory. */

static int try_insert(uint64_t key, unsigned allowed)
{
    struct value *value = new_value(key, 2);

    allow(allowed);
    int error = crema_insert(fixture.cache, &key, sizeof key, value);
    if (error)
        free_value(value);
    return error;
}

static int try_write(uint64_t key, unsigned allowed)
{
    uint64_t keys[BATCH];
    struct crema_change changes[BATCH];
    unsigned calls = hook_calls;

    for (size_t i = 0; i < BATCH; i++) {
        keys[i] = key + i;
        changes[i] = (struct crema_change){&keys[i], sizeof keys[i], new_value(keys[i], 2)};
    }
    allow(allowed);
    ssize_t taken = crema_write(fixture.cache, changes, BATCH, NULL);
    require(taken == (hook_calls > calls ? BATCH : -ENOMEM));
    for (size_t i = 0; taken < 0 && i < BATCH; i++)
        free_value(changes[i].value);
    return taken < 0 ? (int)taken : 0;
}

static int try_get(uint64_t key, unsigned allowed)
{
    struct crema_handle *handle;

    allow(allowed);
    int error = crema_get(fixture.cache, &key, sizeof key, &handle);
    require(version_of(handle) == (error ? 0 : 2));
    return error;
}

static int try_get_all(uint64_t key, unsigned allowed)
{
    struct crema_request request = {.key = &key, .key_size = sizeof key};

    allow(allowed);
    int error = crema_get_all(fixture.cache, &request, 1);
    require(request.error == error && version_of(request.handle) == (error ? 0 : 2));
    return error;
}

static void note_version(void *version, int error, struct crema_handle *handle)
{
    require(!error);
    *(uint64_t *)version = version_of(handle);
}

static int try_get_async(uint64_t key, unsigned allowed)
{
    uint64_t version = 0;

    allow(allowed);
    int error = crema_get_async(fixture.cache, &key, sizeof key, note_version, &version);
    require(version == (error ? 0 : 2));
    return error;
}

START_TEST(every_change_fails_cleanly_at_every_allocation)
{
    int (*const attempts[])(uint64_t, unsigned) = {try_insert, try_write, try_get, try_get_all,
                                                   try_get_async};

    heap_bytes = 0;
    for (size_t i = 0; i < LENGTH(attempts); i++) {
        open_cache(
            (struct crema_config){.maximum = 9000, .on_write = on_write, .on_load = on_load});
        for (uint64_t key = 0; key < 1500; key += BATCH) {
            int error = -ENOMEM;
            for (unsigned allowed = 0; error; allowed++) {
                error = attempts[i](key, allowed);
                allow_all();
                require(error ? error == -ENOMEM && peek(key) == 0 : allowed > 0 && peek(key) == 2);
            }
        }
        close_cache();
        require(heap_bytes == 0);
    }
}
END_TEST

START_TEST(reading_and_removing_need_no_memory)
{
    open_cache((struct crema_config){.maximum = 3000,
                                     .on_load = on_load,
                                     .refresh_after_write_ns = SECOND_NS,
                                     .expire_after_write_ns = 2 * SECOND_NS});
    insert_range(0, 3000);
    fixture.now_ns = SECOND_NS;
    allow(0);
    for (uint64_t key = 0; key < 1000; key += 2) {
        require(find(key) == 1);
        discard(key);
        require(invalidate(key + 1) == 0);
    }
    require(fixture.live_values == 2000 && loads_begun == 0);
    require(crema_resize(fixture.cache, 500) == 0 && fixture.live_values == 500);
    fixture.now_ns = 3 * SECOND_NS;
    require(stats().entries == 0);
    allow_all();
    ck_assert_uint_gt(ration.refused, 0);
}
END_TEST

static void *enter_without_memory(void *unused)
{
    struct crema_handle *handle;

    allow(0);
    require(crema_enter(fixture.cache) == -ENOMEM);
    require(crema_hold(fixture.cache, "k", 1, 0, &handle) == -ENOMEM);
    allow_all();
    require(find(1) == 1);
    return unused;
}

START_TEST(a_reader_without_a_seat_gets_an_error)
{
    open_cache((struct crema_config){.maximum = 10});
    insert(1, 1);
    ck_assert_int_eq(crema_enter(fixture.cache), 0);
    pthread_join(start_thread(enter_without_memory, NULL), NULL);
    crema_leave(fixture.cache);
}
END_TEST

START_TEST(bookkeeping_is_under_128_bytes_an_entry_and_shrinks_with_the_cache)
{
    const int64_t entries = (1 << 15) + 1; /* the worst for anything rounded to a power of two */
    const struct {
        uint64_t after_write_ns, after_access_ns;
        size_t key_size;
    } cases[] = {
        {0, 0, 9}, /* the key size that malloc pads most */
        {0, SECOND_NS, 16},
        {SECOND_NS, 0, 8},
        {SECOND_NS, SECOND_NS, 8},
        {SECOND_NS, SECOND_NS, 16},
    };

    for (size_t i = 0; i < LENGTH(cases); i++) {
        struct crema_cache *cache;
        struct crema_config config = fixture_config(
            (struct crema_config){.maximum = (uint64_t)entries,
                                  .expire_after_write_ns = cases[i].after_write_ns,
                                  .expire_after_access_ns = cases[i].after_access_ns});
        config.on_removal = NULL;
        config.release = NULL;
        require(crema_create(&config, &cache) == 0);
        int64_t empty_bytes = heap_bytes;
        for (int64_t key = 0; key < 2 * entries; key++)
            require(crema_insert(cache, (int64_t[]){key, 0, 0}, cases[i].key_size, cache) == 0);
        crema_maintain(cache);
        int64_t full_bytes = heap_bytes - empty_bytes;
        ck_assert_int_lt(full_bytes / entries - (int64_t)cases[i].key_size, 128);

        require(crema_resize(cache, (uint64_t)entries / 100) == 0);
        ck_assert_int_lt(heap_bytes - empty_bytes, full_bytes / 20);
        crema_destroy(cache);
    }
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        creation_fails_cleanly_at_every_allocation,
        every_change_fails_cleanly_at_every_allocation,
        reading_and_removing_need_no_memory,
        a_reader_without_a_seat_gets_an_error,
        bookkeeping_is_under_128_bytes_an_entry_and_shrinks_with_the_cache,
    };
    return run_tests("memory", tests, LENGTH(tests));
}
