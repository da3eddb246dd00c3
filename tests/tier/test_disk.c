#include <fcntl.h>
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "fixture.h"

START_TEST(pages_come_back_from_the_buffers_the_disk_and_after_a_restart)
{
    static const uint64_t page_sizes[] = {PAGE, 64 * KIB, MIB};
    config.page_bytes = page_sizes[_i / 2];
    config.engine = _i % 2 ? ENGINE_AUTO : ENGINE_THREADS;
    restart();
    struct test_file file = imagine("file", 3 * MIB + 5001);
    ck_assert_uint_eq(fetch(&file), 0);

    writes_stall = true;
    save_pages(&file, 0, file.page_count);
    ck_assert_uint_eq(fetch(&file), file.page_count);
    writes_stall = false;
    drain();
    ck_assert_uint_eq(fetch(&file), file.page_count);
    restart();
    ck_assert_uint_eq(fetch(&file), file.page_count);
    ck_assert_uint_eq(tiers_pages_on_disk(tiers, &file.name), file.page_count);

    struct tier_stats stats = stats_of(TIER_DISK);
    ck_assert_uint_eq(stats.hits, file.page_count);
    ck_assert_uint_eq(stats.read_bytes, file.name.file_bytes);
    ck_assert_uint_eq(stats.resident_bytes, file.page_count * config.page_bytes);
    ck_assert_uint_eq(stats.misses + stats.errors + stats.write_bytes, 0);
}

START_TEST(a_number_from_a_counter_counts_only_where_pages_are_stored_under_it)
{
    restart();
    struct test_file files[] = {imagine("old", MIB), imagine("new", MIB)};
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        files[i].status.stat.st_ino = 7;
        files[i].status.is_numbered_by_client = i == 1; /* 3ebf5e9 took every such number to last */
        rename_after_status(&files[i]);
        save(&files[i]);
    }
    restart();
    files[0].status.is_numbered_by_client = true;
    files[1].status.stat.st_ino = 8;
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        rename_after_status(&files[i]);
        ck_assert_uint_eq(fetch(&files[i]), MIB / PAGE);
    }
}

START_TEST(a_run_finds_just_the_pages_that_are_there_wherever_they_lie)
{
    restart();
    struct test_file file = imagine("file", TIER_MAX_RUN_PAGES * PAGE);
    for (uint64_t step = 0; step < file.page_count; step++)
        if (step * 100 % file.page_count % 3 != 0)
            offer_page(&file, step * 100 % file.page_count);
    restart();
    struct tier_page pages[TIER_MAX_RUN_PAGES];
    unsigned found_count = fetch_run(&file, 0, TIER_MAX_RUN_PAGES, pages);
    for (unsigned page = 0; page < TIER_MAX_RUN_PAGES; page++)
        require(pages[page].is_found == (page % 3 != 0));
    ck_assert_uint_eq(stats_of(TIER_DISK).misses, TIER_MAX_RUN_PAGES - found_count);
}

START_TEST(a_page_that_is_stored_already_costs_no_write)
{
    restart();
    struct test_file file = imagine("file", 2 * MIB);
    save(&file);
    file.loaded_wall_ns += 5 * SECOND_NS;
    read_through(&file);
    save(&file);
    ck_assert_uint_eq(stats_of(TIER_DISK).write_bytes, 2 * MIB);
}

START_TEST(pages_that_are_too_old_are_misses_until_they_are_loaded_again)
{
    restart();
    struct test_file file = imagine("file", PAGE);
    struct tier_page page;
    file.loaded_wall_ns = 1000 * SECOND_NS + 5;
    save(&file);
    restart();
    ck_assert_uint_eq(fetch_run(&file, 0, 1, &page), 1);
    ck_assert_uint_eq(page.loaded_wall_ns, 1000 * SECOND_NS);

    file.oldest_wall_ns = 1001 * SECOND_NS;
    ck_assert_uint_eq(fetch(&file), 0);
    file.loaded_wall_ns = 1002 * SECOND_NS;
    file.seed += _i; /* a change that stat could not reveal */
    save(&file);
    restart();
    ck_assert_uint_eq(fetch(&file), 1);
    ck_assert_uint_eq(stats_of(TIER_DISK).resident_bytes, PAGE);
}

START_TEST(a_forgotten_name_stays_forgotten_and_can_be_used_again)
{
    restart();
    struct test_file file = imagine("file", _i ? 5 * MIB : 10 * PAGE);
    struct test_file other = imagine("other", 10 * PAGE);
    save(&other);
    save(&file);

    writes_stall = true;
    tiers_forget(tiers, &file.name);
    ck_assert_uint_eq(fetch(&file) + tiers_pages_on_disk(tiers, &file.name), 0);
    file.seed++;
    save_pages(&file, 0, 3);
    writes_stall = false;
    restart();
    ck_assert_uint_eq(fetch(&file), 3);
    ck_assert_uint_eq(fetch(&other), 10);
    ck_assert_uint_eq(stats_of(TIER_DISK).resident_bytes, 13 * PAGE);
}

START_TEST(forgetting_holds_even_if_the_index_cannot_be_written)
{
    restart();
    struct test_file file = imagine("file", 10 * PAGE);
    save(&file);
    writes_fail = EIO;
    tiers_forget(tiers, &file.name);
    stop();
    writes_fail = 0;
    restart();
    ck_assert_uint_eq(fetch(&file), 0);
}

START_TEST(the_size_is_a_hard_bound_also_after_it_was_lowered)
{
    config.disk_bytes = 8 * MIB;
    restart();
    struct test_file file = imagine("file", 12 * MIB);
    save(&file);
    ck_assert_uint_le(disk_usage(), config.disk_bytes);
    ck_assert_uint_eq(fetch(&file) * PAGE, 7 * MIB);
    ck_assert_uint_eq(stats_of(TIER_DISK).evictions * PAGE, 5 * MIB);

    config.disk_bytes = 4 * MIB;
    restart();
    ck_assert_uint_le(disk_usage(), config.disk_bytes);
    ck_assert_uint_eq(fetch(&file) * PAGE, 3 * MIB);
    ck_assert_uint_eq(count_log_lines(""), 0);
}

START_TEST(the_index_takes_under_a_hundredth_of_the_disk)
{
    config.disk_bytes = _i ? 1024 * MIB : TIER_MIN_DISK_BYTES;
    restart();
    ck_assert_uint_gt(stats_of(TIER_DISK).index_bytes, 0);
    ck_assert_uint_lt(stats_of(TIER_DISK).index_bytes, config.disk_bytes / 100);
}

START_TEST(files_of_one_page_can_fill_the_disk)
{
    config.disk_bytes = 4 * MIB;
    restart();
    for (unsigned number = 0; number < 1000; number++) {
        char path[16];
        snprintf(path, sizeof(path), "%u", number);
        struct test_file file = imagine(path, 100);
        save_pages(&file, 0, 1);
    }
    ck_assert_uint_ge(stats_of(TIER_DISK).resident_bytes + stats_of(TIER_DISK).evictions * PAGE,
                      3 * MIB * 9 / 10);
}

START_TEST(the_kernel_keeps_no_second_copy)
{
    restart();
    struct test_file file = imagine("file", 4 * MIB);
    save(&file);
    ck_assert_uint_eq(fetch(&file), file.page_count);
    drain();

    int fd = open("disk/cremafs.pages", O_RDONLY | O_CLOEXEC);
    void *mapping = mmap(NULL, 4 * MIB, PROT_READ, MAP_SHARED, fd, 0);
    unsigned char is_resident[4 * MIB / PAGE] = {0};
    require(mincore(mapping, 4 * MIB, is_resident) == 0);
    for (size_t page = 0; page < COUNT_OF(is_resident); page++)
        require(!(is_resident[page] & 1));
    munmap(mapping, 4 * MIB);
    close(fd);
}

START_TEST(a_stalled_disk_drops_offers_and_holds_up_one_read_only)
{
    restart();
    struct test_file file = imagine("file", 12 * MIB);
    struct test_file cold = imagine("cold", MIB);
    writes_stall = true;
    for (uint64_t page = 0; page < file.page_count; page++)
        offer_page(&file, page);
    struct tier_stats stats = stats_of(TIER_DISK);
    ck_assert_uint_gt(stats.drops, 0);
    ck_assert_uint_eq(stats.drops + stats.resident_bytes / PAGE, file.page_count);

    char data[PAGE] = {0};
    ck_assert(!tiers_save(tiers, &(struct tier_offer){&cold.name, 0, data, 0}, clock_now_ns() + 1));
    ck_assert(!tiers_drain(tiers, clock_now_ns() + MILLISECOND_NS));

    ck_assert(!tiers_throttle(tiers, &(struct tier_throttle){.bytes = PAGE}));
    uint64_t start_ns = clock_now_ns();
    throttle(MIB);
    ck_assert_uint_ge(clock_now_ns() - start_ns, 500 * MILLISECOND_NS);
    for (unsigned i = 0; i < 100; i++)
        throttle(MIB);
    ck_assert_uint_lt(clock_now_ns() - start_ns, PATIENCE_NS); /* a wait for each would be 50 s */
}

START_TEST(a_full_disk_costs_one_log_line_and_keeps_what_it_has)
{
    restart();
    struct test_file old = imagine("old", 2 * MIB);
    struct test_file new = imagine("new", 4 * MIB);
    save(&old);
    writes_fail = ENOSPC;
    read_through(&new);
    ck_assert_uint_eq(fetch(&new), 0);
    ck_assert_uint_eq(fetch(&old), old.page_count);
    ck_assert_uint_eq(count_log_lines(""), 1);
    ck_assert_uint_eq(count_log_lines("No space left"), 1);

    /* It goes on within the space that it has. */
    writes_fail = 0;
    struct test_file hot = imagine("hot", MIB);
    await(read_through(&hot) == hot.page_count);
    ck_assert_uint_lt(disk_usage(), 3 * MIB);
}

START_TEST(a_removed_folder_costs_one_log_line)
{
    restart();
    struct test_file file = imagine("file", 2 * MIB);
    save(&file);
    require(unlink("disk/cremafs.label") == 0 && unlink("disk/cremafs.index") == 0 &&
            unlink("disk/cremafs.pages") == 0 && rmdir("disk") == 0);
    drain();
    ck_assert_uint_eq(read_through(&file) + read_through(&file), 0);
    ck_assert_uint_eq(stats_of(TIER_DISK).resident_bytes, 0);
    ck_assert_uint_eq(count_log_lines(""), 1);
    ck_assert_uint_eq(count_log_lines("were removed"), 1);
}

/* Changes its own file's bytes under one name, while the others' pages push it off the disk. */
static void *churn(void *path)
{
    struct test_file file = imagine(path, *(char *)path % 2 ? 5 * MIB : 2 * MIB);
    uint64_t state = file.seed;
    for (unsigned round = 0; round < 50; round++) {
        uint64_t first = next_random(&state) % (file.page_count - 32);
        save_pages(&file, first, first + 32);
        fetch_run(&file, first, 32, NULL);
        fetch_run(&file, next_random(&state) % (file.page_count - 64), 64, NULL);
        if (next_random(&state) % 20 == 0) {
            tiers_forget(tiers, &file.name);
            file.seed++;
        }
    }
    return NULL;
}

START_TEST(slots_reused_under_readers_give_no_wrong_byte_and_no_alarm)
{
    static char paths[][2] = {"a", "b", "c", "d"};
    pthread_t threads[COUNT_OF(paths)];
    config.disk_bytes = 4 * MIB;
    config.engine = _i ? ENGINE_AUTO : ENGINE_THREADS;
    restart();
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        require(pthread_create(&threads[i], NULL, churn, paths[i]) == 0);
    for (size_t i = 0; i < COUNT_OF(paths); i++)
        pthread_join(threads[i], NULL);
    struct tier_stats stats = stats_of(TIER_DISK);
    ck_assert(stats.hits > 0 && stats.evictions > 0);
    ck_assert_uint_eq(stats.errors, 0);
}

TCase *disk_tests(void)
{
    TCase *topic = make_topic("disk");
    tcase_add_loop_test(topic, pages_come_back_from_the_buffers_the_disk_and_after_a_restart, 0, 6);
    tcase_add_test(topic, a_run_finds_just_the_pages_that_are_there_wherever_they_lie);
    tcase_add_test(topic, a_page_that_is_stored_already_costs_no_write);
    tcase_add_loop_test(topic, pages_that_are_too_old_are_misses_until_they_are_loaded_again, 0, 2);
    tcase_add_loop_test(topic, a_forgotten_name_stays_forgotten_and_can_be_used_again, 0, 2);
    tcase_add_test(topic, forgetting_holds_even_if_the_index_cannot_be_written);
    tcase_add_test(topic, the_size_is_a_hard_bound_also_after_it_was_lowered);
    tcase_add_loop_test(topic, the_index_takes_under_a_hundredth_of_the_disk, 0, 2);
    tcase_add_test(topic, files_of_one_page_can_fill_the_disk);
    tcase_add_test(topic, the_kernel_keeps_no_second_copy);
    tcase_add_test(topic, a_stalled_disk_drops_offers_and_holds_up_one_read_only);
    tcase_add_test(topic, a_full_disk_costs_one_log_line_and_keeps_what_it_has);
    tcase_add_test(topic, a_removed_folder_costs_one_log_line);
    tcase_add_loop_test(topic, slots_reused_under_readers_give_no_wrong_byte_and_no_alarm, 0, 2);
    tcase_add_test(topic, a_number_from_a_counter_counts_only_where_pages_are_stored_under_it);
    return topic;
}
