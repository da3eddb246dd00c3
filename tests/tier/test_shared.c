#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "memcached.h"
#include "tier/shared/seal.h"

START_TEST(another_mount_finds_what_was_published)
{
    static const uint64_t page_sizes[] = {PAGE, 64 * KIB, MIB};
    config.page_bytes = page_sizes[_i];
    start_shared(3);
    struct test_file file = create("file", 2 * MIB + 300 * KIB + 1);
    ck_assert_uint_eq(fetch(&file), 0);
    publish(&file);
    ck_assert_uint_eq(stats_of(TIER_SHARED).write_bytes, file.name.file_bytes);

    restart();
    rename_after_status(&file);
    ck_assert_uint_eq(fetch(&file), file.page_count);
    struct tier_stats stats = stats_of(TIER_SHARED);
    ck_assert_uint_eq(stats.hits, file.page_count);
    ck_assert_uint_eq(stats.read_bytes, file.name.file_bytes);
    ck_assert_uint_eq(stats.misses + stats.errors + count_log_lines(""), 0);
}

START_TEST(throttled_reads_are_all_published_however_fast_they_complete)
{
    unsigned run_pages = _i ? 1 : MIB / PAGE;
    start_shared(1);
    struct test_file file = create("file", _i ? 4 * MIB : 24 * MIB);
    for (uint64_t first = 0; first < file.page_count; first += run_pages) {
        throttle(run_pages * PAGE);
        require(publish_run(&file, first, run_pages));
    }
    drain();
    ck_assert_uint_eq(count_items(&test_servers[0]), file.page_count);
}

/* The first half of the file has been published. */
static void *fetch_at_random(void *argument)
{
    static _Atomic uint64_t seeds;
    const struct test_file *file = argument;
    uint64_t state = seeds++;
    uint64_t half = file->page_count / 2;
    for (unsigned round = 0; round < 30; round++) {
        unsigned count = 1 + next_random(&state) % 20;
        uint64_t first = next_random(&state) % (file->page_count - count);
        require(fetch_run(file, first, count, NULL) == min_u64(count, half - min_u64(half, first)));
    }
    return NULL;
}

START_TEST(fetches_that_share_a_get_each_find_their_own_pages)
{
    pthread_t threads[24];
    start_shared(2);
    struct test_file files[] = {create("a", 2 * MIB), create("b", 40 * PAGE)};
    for (size_t i = 0; i < COUNT_OF(files); i++)
        require(publish_run(&files[i], 0, files[i].page_count / 2));
    drain();
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        require(pthread_create(&threads[i], NULL, fetch_at_random, &files[i % 2]) == 0);
    for (size_t i = 0; i < COUNT_OF(threads); i++)
        pthread_join(threads[i], NULL);
    ck_assert_uint_eq(stats_of(TIER_SHARED).errors, 0);
}

START_TEST(the_servers_are_asked_only_for_what_the_disk_lacks)
{
    start_shared(1);
    config.disk_path = "disk";
    restart();
    struct test_file file = create("file", 100 * PAGE);
    save_pages(&file, 20, 50);
    ck_assert(publish_run(&file, 40, 50));
    restart();
    ck_assert_uint_eq(fetch(&file), 70);
    ck_assert_uint_eq(stats_of(TIER_DISK).hits, 30);
    ck_assert_uint_eq(stats_of(TIER_SHARED).hits, 40);
    ck_assert_uint_eq(stats_of(TIER_SHARED).misses, 30);
}

START_TEST(another_key_or_tree_finds_nothing)
{
    start_shared(1);
    struct test_file file = create("file", 4 * PAGE);
    publish(&file);
    if (_i)
        scratch_write("key", "fedcba9876543210fedcba9876543210");
    else
        config.shared_name = "another tree";
    restart();
    rename_after_status(&file);
    ck_assert_uint_eq(fetch(&file), 0);
    ck_assert_uint_eq(stats_of(TIER_SHARED).errors, 0);
}

START_TEST(a_file_that_took_anothers_path_and_stamps_finds_nothing)
{
    start_shared(1);
    struct test_file file = create("file", 4 * PAGE);
    publish(&file);
    file.status.stat.st_ino++;
    rename_after_status(&file);
    ck_assert_uint_eq(fetch(&file), 0);
    ck_assert_uint_eq(stats_of(TIER_SHARED).errors, 0);
}

START_TEST(nothing_is_published_of_a_file_that_is_too_fresh_or_has_changed)
{
    start_shared(1);
    struct test_file file = create("file", 4 * PAGE);
    file.loaded_wall_ns--;
    ck_assert(!publish_run(&file, 0, 4));
    file.loaded_wall_ns++;
    require(utimensat(AT_FDCWD, "backing/file", (struct timespec[]){{1, 1}, {1, 1}}, 0) == 0);
    publish(&file);
    ck_assert_uint_eq(count_items(&test_servers[0]), 0);
    ck_assert_uint_eq(stats_of(TIER_SHARED).rejections, 8);
}

START_TEST(values_keep_their_load_time)
{
    start_shared(1);
    struct test_file file = create("file", PAGE);
    struct tier_page page;
    publish(&file);
    await(clock_wall_ns() > file.loaded_wall_ns);
    file.oldest_wall_ns = file.loaded_wall_ns;
    ck_assert_uint_eq(fetch_run(&file, 0, 1, &page), 1);
    ck_assert_uint_eq(page.loaded_wall_ns, file.loaded_wall_ns);
    file.oldest_wall_ns++;
    ck_assert_uint_eq(fetch(&file), 0);
}

struct value {
    char *bytes;
    size_t size;
};

static struct value get_item(memcached_st *client, const struct test_file *file, uint64_t item)
{
    struct value value;
    value.bytes = memcached_get(client, seal_item_key(&file->name, item).text, ITEM_KEY_LENGTH,
                                &value.size, NULL, NULL);
    require(value.bytes);
    return value;
}

static void set_item(memcached_st *client, const struct test_file *file, uint64_t item,
                     struct value value)
{
    require(memcached_set(client, seal_item_key(&file->name, item).text, ITEM_KEY_LENGTH,
                          value.bytes, value.size, 0, 0) == MEMCACHED_SUCCESS);
    free(value.bytes);
}

START_TEST(a_forged_swapped_or_damaged_value_is_a_miss)
{
    start_shared(1);
    struct test_file file = create("file", 100 * PAGE);
    struct test_file other = create("other", PAGE);
    publish(&file);
    publish(&other);
    memcached_st *client = open_client(&test_servers[0]);

    uint64_t item = 0;
    set_item(client, &file, item++, get_item(client, &other, 0));
    set_item(client, &file, item++, get_item(client, &file, 99));
    const size_t wrong_sizes[] = {0, 1, PAGE, PAGE + SEAL_OVERHEAD_BYTES, 100 * PAGE};
    for (size_t i = 0; i < COUNT_OF(wrong_sizes); i++)
        set_item(client, &file, item++,
                 (struct value){calloc(1, wrong_sizes[i] + 1), wrong_sizes[i]});
    for (size_t byte = 0; byte < SEAL_OVERHEAD_BYTES; byte++, item++) {
        struct value value = get_item(client, &file, item);
        value.bytes[byte] ^= 1;
        set_item(client, &file, item, value);
    }
    memcached_free(client);

    ck_assert_uint_eq(fetch(&file), file.page_count - item);
    ck_assert_uint_eq(stats_of(TIER_SHARED).errors, item);
    ck_assert_uint_eq(count_log_lines(""), 1);
    publish(&file);
    ck_assert_uint_eq(fetch(&file), file.page_count);
}

START_TEST(a_server_sees_no_plain_bytes_and_no_nonce_twice)
{
    start_shared(1);
    struct test_file file = create("file", 2 * PAGE);
    publish(&file);
    memcached_st *client = open_client(&test_servers[0]);
    struct value values[] = {get_item(client, &file, 0), get_item(client, &file, 1), {0}};
    publish(&file);
    values[2] = get_item(client, &file, 0);
    memcached_free(client);

    char plain[PAGE];
    make_page(&file, 0, plain);
    ck_assert_ptr_null(memmem(values[0].bytes, values[0].size, plain, 16));
    ck_assert_mem_ne(values[0].bytes, values[1].bytes, SEAL_NONCE_BYTES);
    ck_assert_mem_ne(values[0].bytes, values[2].bytes, SEAL_NONCE_BYTES);
    for (size_t i = 0; i < COUNT_OF(values); i++)
        free(values[i].bytes);
}

START_TEST(a_page_with_one_of_its_items_missing_is_a_miss)
{
    config.page_bytes = MIB;
    start_shared(1);
    struct test_file file = create("file", 2 * MIB);
    publish(&file);
    memcached_st *client = open_client(&test_servers[0]);
    require(memcached_delete(client, seal_item_key(&file.name, _i).text, ITEM_KEY_LENGTH, 0) ==
            MEMCACHED_SUCCESS);
    memcached_free(client);
    ck_assert_uint_eq(fetch(&file), 1);
}

START_TEST(forgetting_deletes_and_holds_here_even_if_the_values_come_back)
{
    start_shared(1);
    struct test_file file = create("file", MIB + 1);
    struct test_file other = create("other", PAGE);
    publish(&file);
    publish(&other);
    memcached_st *client = open_client(&test_servers[0]);
    struct value value = get_item(client, &file, 0);

    await(clock_wall_ns() > file.loaded_wall_ns);
    tiers_forget(tiers, &file.name);
    publish(&file); /* as if it had been queued before */
    ck_assert_uint_eq(count_items(&test_servers[0]), 1);
    set_item(client, &file, 0, value);
    memcached_free(client);
    ck_assert_uint_eq(fetch(&file), 0);

    file.loaded_wall_ns = clock_wall_ns();
    publish(&file);
    ck_assert_uint_eq(fetch(&file), file.page_count);
}

START_TEST(a_retired_name_leaves_the_disk_and_the_servers_too_if_it_can_come_back)
{
    static const struct {
        bool is_fuse;
        int mtime_ns, ctime_ns;
        unsigned items_left;
    } cases[] = {{false, 0, 0, 0}, {true, 5, 5, 0}, {false, 5, 5, 1}, {true, 5, 6, 1}};
    backing->traits = traits_of(cases[_i].is_fuse ? "fuse" : "ext4");
    start_shared(1);
    config.disk_path = "disk";
    restart();
    struct test_file file = create("file", PAGE);
    publish(&file);
    save(&file);
    tiers_retire(tiers, &file.name,
                 &(struct status){.stat.st_mtim.tv_nsec = cases[_i].mtime_ns,
                                  .stat.st_ctim.tv_nsec = cases[_i].ctime_ns});
    drain();
    ck_assert_uint_eq(tiers_pages_on_disk(tiers, &file.name), 0);
    ck_assert_uint_eq(count_items(&test_servers[0]), cases[_i].items_left);
}

START_TEST(a_bad_key_file_is_refused)
{
    config.shared_servers = "127.0.0.1:1"; /* never reached */
    assert_refused("needs shared_key");
    config.shared_key_path = "key";
    assert_refused("No such file");
    require(mkfifo("key", 0600) == 0);
    assert_refused("not a regular file");
    require(unlink("key") == 0);
    scratch_write("key", "0123456789abcdef0123456789abcdef\n");
    require(chmod("key", 0600) == 0);
    assert_refused("exactly 32 bytes");
    require(truncate("key", 32) == 0 && chmod("key", 0640) == 0);
    assert_refused("others can read");
    require(chmod("key", 0604) == 0);
    assert_refused("others can read");
    ck_assert_int_ne(access("disk", F_OK), 0);
}

TCase *shared_tests(void)
{
    TCase *topic = make_shared_topic("shared");
    tcase_add_loop_test(topic, another_mount_finds_what_was_published, 0, 3);
    tcase_add_loop_test(topic, throttled_reads_are_all_published_however_fast_they_complete, 0, 2);
    tcase_add_test(topic, fetches_that_share_a_get_each_find_their_own_pages);
    tcase_add_test(topic, the_servers_are_asked_only_for_what_the_disk_lacks);
    tcase_add_loop_test(topic, another_key_or_tree_finds_nothing, 0, 2);
    tcase_add_test(topic, a_file_that_took_anothers_path_and_stamps_finds_nothing);
    tcase_add_test(topic, nothing_is_published_of_a_file_that_is_too_fresh_or_has_changed);
    tcase_add_test(topic, values_keep_their_load_time);
    tcase_add_test(topic, a_forged_swapped_or_damaged_value_is_a_miss);
    tcase_add_test(topic, a_server_sees_no_plain_bytes_and_no_nonce_twice);
    tcase_add_loop_test(topic, a_page_with_one_of_its_items_missing_is_a_miss, 2, 5);
    tcase_add_test(topic, forgetting_deletes_and_holds_here_even_if_the_values_come_back);
    tcase_add_loop_test(
        topic, a_retired_name_leaves_the_disk_and_the_servers_too_if_it_can_come_back, 0, 4);
    tcase_add_test(topic, a_bad_key_file_is_refused);
    return topic;
}
