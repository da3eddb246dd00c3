/* The writer hook: what it is told, what its answers do, and who waits for it. */
#include "fixture.h"

#include <unistd.h>

enum {
    KEY = 7,
    BATCH = 257
};

static struct {
    ssize_t answer;
    atomic_int writes, deletes;
    enum crema_cause cause;
    uint64_t deleted_version;
    atomic_bool block_next; /* the next hook call says `entered` and waits for `resume` */
    sem_t entered, resume;
} hook;

static void block_if_asked(void)
{
    if (atomic_exchange(&hook.block_next, false)) {
        sem_post(&hook.entered);
        sem_wait(&hook.resume);
    }
}

static ssize_t on_write(void *context, const struct crema_change *changes, size_t count,
                        void *argument)
{
    require(context == &fixture && (count == 1 || argument == changes));
    hook.writes++;
    block_if_asked();
    return hook.answer;
}

static int on_delete(void *context, const void *key, size_t key_size, void *pointer,
                     enum crema_cause cause)
{
    const struct value *value = pointer;

    require(context == &fixture && (!value || value->key == key_number(key, key_size)));
    require(!value || value->removals == 0);
    hook.deletes++;
    hook.cause = cause;
    hook.deleted_version = value ? value->version : 0;
    block_if_asked();
    return hook.answer < 0 ? (int)hook.answer : 0;
}

/* KEY starts at version 1. */
static void open_hooked(crema_delete_fn *delete_hook)
{
    open_cache((struct crema_config){.maximum = 1000,
                                     .expire_after_write_ns = SECOND_NS,
                                     .on_write = on_write,
                                     .on_delete = delete_hook});
    sem_init(&hook.entered, 0, 0);
    sem_init(&hook.resume, 0, 0);
    hook.answer = 1;
    insert(KEY, 1);
}

/* Writes version 2 of the first BATCH keys, but no value for key 0. */
static ssize_t write_batch(void)
{
    uint64_t keys[BATCH];
    struct crema_change changes[BATCH];

    for (uint64_t i = 0; i < BATCH; i++) {
        keys[i] = i;
        changes[i] = (struct crema_change){&keys[i], sizeof keys[i], i ? new_value(i, 2) : NULL};
    }
    ssize_t taken = crema_write(fixture.cache, changes, BATCH, changes);
    for (ssize_t i = taken > 0 ? taken : 0; i < BATCH; i++)
        free_value(changes[i].value);
    return taken;
}

START_TEST(a_batch_is_taken_as_far_as_it_was_stored)
{
    const ssize_t answers[] = {BATCH, 100, 0};

    for (size_t i = 0; i < LENGTH(answers); i++) {
        open_hooked(on_delete);
        insert_range(0, BATCH);
        hook.answer = answers[i];
        ck_assert_int_eq(write_batch(), answers[i]);
        for (ssize_t key = 0; key < BATCH; key++)
            require(peek((uint64_t)key) == (key > 0 && key < answers[i] ? 2 : 0));
        ck_assert_uint_eq(stats().invalidations, BATCH - stats().entries);
    }
    ck_assert(hook.writes == 3 && hook.deletes == 0);
}
END_TEST

START_TEST(a_refused_write_changes_nothing)
{
    open_hooked(NULL);
    hook.answer = -ENOSPC;
    ck_assert_int_eq(write_batch(), -ENOSPC);
    ck_assert_int_eq(put(KEY, 2), -ENOSPC);
    ck_assert(peek(KEY) == 1 && stats().entries == 1);

    hook.answer = 0;
    ck_assert_int_eq(put(KEY, 2), -EIO);
    ck_assert_uint_eq(peek(KEY), 0);
}
END_TEST

START_TEST(a_bad_batch_never_reaches_the_hook)
{
    static struct crema_change changes[CREMA_BATCH_MAX + 1] = {{"twice", 5, NULL},
                                                               {"once", 4, NULL},
                                                               {"twice", 5, NULL},
                                                               {"", CREMA_KEY_SIZE_MAX + 1, NULL}};

    open_hooked(NULL);
    ck_assert_int_eq(crema_write(fixture.cache, changes, 3, changes), -EINVAL);
    ck_assert_int_eq(crema_write(fixture.cache, changes + 3, 1, changes), -EINVAL);
    ck_assert_int_eq(crema_write(fixture.cache, changes, LENGTH(changes), changes), -E2BIG);
    ck_assert_int_eq(crema_write(fixture.cache, changes, 0, changes), 0);
    ck_assert_int_eq(hook.writes, 0);
}
END_TEST

START_TEST(a_key_given_twice_is_found_anywhere_in_a_large_batch)
{
    enum {
        KEYS = 300
    };
    static uint64_t keys[KEYS];
    static struct crema_change changes[KEYS];

    open_hooked(NULL);
    for (size_t twin = 1; twin < KEYS; twin++) {
        for (size_t i = 0; i < KEYS; i++) {
            keys[i] = i == twin ? twin / 2 : i;
            changes[i] = (struct crema_change){&keys[i], sizeof keys[i], NULL};
        }
        ck_assert_int_eq(crema_write(fixture.cache, changes, KEYS, changes), -EINVAL);
    }
    ck_assert_int_eq(hook.writes, 0);
}
END_TEST

START_TEST(invalidate_asks_the_hook_and_discard_does_not)
{
    open_hooked(on_delete);
    hook.answer = -EROFS;
    ck_assert_int_eq(invalidate(KEY), -EROFS);
    ck_assert(peek(KEY) == 1 && hook.deleted_version == 1 && hook.cause == CREMA_CAUSE_EXPLICIT);

    hook.answer = 1;
    ck_assert_int_eq(invalidate(KEY), 0);
    ck_assert_uint_eq(peek(KEY), 0);
    ck_assert_int_eq(invalidate(KEY), 0);
    ck_assert(hook.deletes == 3 && hook.deleted_version == 0);

    insert(KEY, 2);
    discard(KEY);
    ck_assert(hook.deletes == 3 && hook.writes == 0);
}
END_TEST

START_TEST(the_hook_gets_every_victim_and_cannot_refuse_one)
{
    open_hooked(on_delete);
    hook.answer = -EIO;
    insert_range(100, 1099);
    ck_assert(hook.deletes == 100 && hook.cause == CREMA_CAUSE_SIZE);
    ck_assert_uint_eq(fixture.live_values, 1000);

    fixture.now_ns = 2 * SECOND_NS;
    crema_maintain(fixture.cache);
    ck_assert(hook.deletes == 1100 && hook.cause == CREMA_CAUSE_EXPIRED);
    ck_assert_uint_eq(fixture.live_values, 0);
}
END_TEST

static void *put_version_2(void *unused)
{
    put(KEY, 2);
    return unused;
}

static pthread_t start_blocked(void *(*run)(void *))
{
    hook.block_next = true;
    pthread_t thread = start_thread(run, NULL);
    sem_wait(&hook.entered);
    return thread;
}

static void resume(pthread_t thread)
{
    sem_post(&hook.resume);
    pthread_join(thread, NULL);
}

START_TEST(a_blocked_write_holds_up_no_other_key_and_no_insert)
{
    open_hooked(NULL);
    pthread_t writer = start_blocked(put_version_2);
    ck_assert_uint_eq(find(KEY), 1);
    for (uint64_t key = 100; key < 3000; key++)
        require(put(key, 1) == 0);
    insert(KEY, 9);
    crema_resize(fixture.cache, 0);
    ck_assert_uint_eq(peek(KEY), 0);
    crema_resize(fixture.cache, 10);
    resume(writer);
    ck_assert_uint_eq(peek(KEY), 2);
}
END_TEST

START_TEST(a_discard_during_a_write_does_not_wait_and_wins)
{
    open_hooked(NULL);
    pthread_t writer = start_blocked(put_version_2);
    discard(KEY);
    ck_assert_uint_eq(peek(KEY), 0);
    resume(writer);
    ck_assert(peek(KEY) == 0 && fixture.removals[CREMA_CAUSE_EXPLICIT] == 2);
}
END_TEST

static void *put_version_3(void *unused)
{
    require(put(KEY, 3) == 0);
    return unused;
}

/* Starts a put of KEY, and requires that it stays out of the hook until `blocked` is done. */
static void require_put_waits_for(pthread_t blocked)
{
    int writes = hook.writes;
    pthread_t second = start_thread(put_version_3, NULL);

    usleep(30 * 1000);
    ck_assert_int_eq(hook.writes, writes);
    resume(blocked);
    pthread_join(second, NULL);
    ck_assert_uint_eq(peek(KEY), 3);
}

START_TEST(writes_of_one_key_take_turns)
{
    open_hooked(NULL);
    require_put_waits_for(start_blocked(put_version_2));
}
END_TEST

static void *expire_everything(void *unused)
{
    fixture.now_ns += 2 * SECOND_NS;
    crema_maintain(fixture.cache);
    return unused;
}

START_TEST(a_write_waits_for_the_delete_of_its_victim)
{
    open_hooked(on_delete);
    require_put_waits_for(start_blocked(expire_everything));
}
END_TEST

START_TEST(a_victim_that_is_being_written_is_deleted_only_if_the_write_fails)
{
    for (int refused = 0; refused <= 1; refused++) {
        open_hooked(on_delete);
        pthread_t writer = start_blocked(put_version_2);
        expire_everything(NULL);
        ck_assert_int_eq(hook.deletes, 0);
        hook.answer = refused ? -EIO : 1;
        resume(writer);
        ck_assert_int_eq(hook.deletes, refused);
        ck_assert_uint_eq(peek(KEY), refused ? 0 : 2);
        ck_assert_uint_eq(stats().expirations, 1);
    }
}
END_TEST

int main(void)
{
    const TTest *tests[] = {
        a_batch_is_taken_as_far_as_it_was_stored,
        a_refused_write_changes_nothing,
        a_bad_batch_never_reaches_the_hook,
        a_key_given_twice_is_found_anywhere_in_a_large_batch,
        invalidate_asks_the_hook_and_discard_does_not,
        the_hook_gets_every_victim_and_cannot_refuse_one,
        a_blocked_write_holds_up_no_other_key_and_no_insert,
        a_discard_during_a_write_does_not_wait_and_wins,
        writes_of_one_key_take_turns,
        a_write_waits_for_the_delete_of_its_victim,
        a_victim_that_is_being_written_is_deleted_only_if_the_write_fails,
    };
    return run_tests("writer", tests, LENGTH(tests));
}
