/* Slots, which hand out ids, and the index. */
#include "tests.h"

#include <pthread.h>

#include "base/index.h"
#include "base/slots.h"

enum {
    ITEMS = 10000 /* more than two blocks of slots, and four doublings of the index */
};

static struct item {
    struct index_link link;
    uint64_t id;
    unsigned releases;
} items[ITEMS];

static struct slots *slots;
static struct index table;

static void release(void *object)
{
    ((struct item *)object)->releases++;
}

static void create_tables(void)
{
    slots = slots_create();
    ck_assert(slots && index_init(&table) == 0);
}

static void destroy_tables(void)
{
    out_of_memory = false;
    slots_destroy(slots, release);
    index_free(&table);
}

static void give_ids(size_t first, size_t end)
{
    for (size_t i = first; i < end; i++) {
        items[i].id = slots_add(slots, &items[i]);
        require(items[i].id > UINT32_MAX);
    }
}

START_TEST(an_id_finds_its_object_until_it_is_removed)
{
    give_ids(0, ITEMS);
    for (size_t i = 0; i < ITEMS; i += 3)
        slots_remove(slots, items[i].id);
    for (size_t i = 0; i < ITEMS; i++)
        require(slots_get(slots, items[i].id) == (i % 3 ? &items[i] : NULL));

    slots_destroy(slots, release);
    slots = NULL;
    for (size_t i = 0; i < ITEMS; i++)
        require(items[i].releases == (i % 3 != 0));
}
END_TEST

START_TEST(slots_are_used_again_and_ids_are_not)
{
    const size_t half = ITEMS / 2;

    give_ids(0, half);
    for (size_t i = 0; i < half; i++)
        slots_remove(slots, items[i].id);
    give_ids(half, ITEMS);
    for (size_t i = 0; i < ITEMS; i++) {
        require((uint32_t)items[i].id < half);
        require(slots_get(slots, items[i].id) == (i < half ? NULL : &items[i]));
    }
}
END_TEST

START_TEST(an_id_that_was_never_given_finds_nothing)
{
    give_ids(0, 1);
    const uint64_t id = items[0].id;
    const uint64_t strangers[] = {0, 1, id + 1, id + ITEMS, id * 2, id | 1U << 28, UINT64_MAX};
    for (size_t i = 0; i < COUNT_OF(strangers); i++)
        ck_assert_ptr_null(slots_get(slots, strangers[i]));
}
END_TEST

START_TEST(without_memory_only_free_slots_are_given)
{
    size_t given = 1;

    give_ids(0, given);
    out_of_memory = true;
    require(!slots_create());
    while (slots_add(slots, &items[given]))
        require(++given < ITEMS);
    slots_remove(slots, items[0].id);
    give_ids(0, 1);
    out_of_memory = false;
    give_ids(given, ITEMS);
    ck_assert_ptr_eq(slots_get(slots, items[given].id), &items[given]);
}
END_TEST

static void *keep_getting(void *done)
{
    do
        require(slots_get(slots, items[0].id) == &items[0]);
    while (!*(atomic_bool *)done);
    return NULL;
}

START_TEST(getting_needs_no_lock_while_the_slots_grow)
{
    atomic_bool done = false;
    pthread_t reader;

    give_ids(0, 1);
    ck_assert_int_eq(pthread_create(&reader, NULL, keep_getting, &done), 0);
    give_ids(1, ITEMS);
    done = true;
    pthread_join(reader, NULL);
}
END_TEST

/* Each two items share a hash. */
static uint64_t hash_of(size_t item)
{
    return item / 2 * UINT64_C(0x9e3779b97f4a7c15);
}

/* The item's place in its chain, from 1; or 0. */
static size_t depth_of(size_t item)
{
    size_t depth = 1;
    for (struct index_link *link = index_chain(&table, hash_of(item)); link; link = link->next) {
        if (link == &items[item].link)
            return depth;
        depth++;
    }
    return 0;
}

static void add_all_then_remove_every_third(void)
{
    for (size_t i = 0; i < ITEMS; i++)
        index_add(&table, &items[i].link, hash_of(i));
    for (size_t i = 0; i < ITEMS; i += 3)
        index_remove(&table, &items[i].link);
    for (size_t i = 0; i < ITEMS; i++)
        require((depth_of(i) > 0) == (i % 3 != 0));
    require(table.link_count == ITEMS * 2 / 3);
}

START_TEST(the_index_grows_so_that_chains_stay_short)
{
    add_all_then_remove_every_third();
    for (size_t i = 0; i < ITEMS; i++)
        require(depth_of(i) <= 2);
}
END_TEST

START_TEST(the_index_loses_nothing_when_it_cannot_grow)
{
    struct index other;

    out_of_memory = true;
    require(index_init(&other) == -ENOMEM);
    add_all_then_remove_every_third();
    require(table.bucket_count < ITEMS / 2);
}
END_TEST

TCase *table_tests(void)
{
    TCase *tests = tcase_create("tables");

    tcase_add_checked_fixture(tests, create_tables, destroy_tables);
    tcase_add_test(tests, an_id_finds_its_object_until_it_is_removed);
    tcase_add_test(tests, slots_are_used_again_and_ids_are_not);
    tcase_add_test(tests, an_id_that_was_never_given_finds_nothing);
    tcase_add_test(tests, without_memory_only_free_slots_are_given);
    tcase_add_test(tests, getting_needs_no_lock_while_the_slots_grow);
    tcase_add_test(tests, the_index_grows_so_that_chains_stay_short);
    tcase_add_test(tests, the_index_loses_nothing_when_it_cannot_grow);
    return tests;
}
