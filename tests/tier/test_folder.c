#include <endian.h>
#include <fcntl.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "fixture.h"
#include "tier/disk/format.h"

static unsigned mode_of(const char *path)
{
    struct stat status;
    require(stat(path, &status) == 0);
    return status.st_mode & ALLPERMS;
}

static struct test_file fill_folder(void)
{
    restart();
    struct test_file file = imagine("file", 10 * PAGE);
    save(&file);
    stop();
    return file;
}

START_TEST(the_folder_is_made_private)
{
    if (_i)
        require(mkdir("disk", 0755) == 0 && mkdir("disk/lost+found", 0700) == 0);
    restart();
    ck_assert_uint_eq(mode_of("disk"), 0700);
    ck_assert_uint_eq(mode_of("disk/cremafs.pages"), 0600);
    ck_assert_uint_eq(count_log_lines(""), 0);
}

START_TEST(a_folder_with_other_files_is_refused_and_left_alone)
{
    scratch_write("disk/thesis", "precious");
    require(chmod("disk", 0755) == 0);
    assert_refused("thesis, which is not ours");
    ck_assert_uint_eq(mode_of("disk"), 0755);
    ck_assert(unlink("disk/thesis") == 0 && rmdir("disk") == 0);
}

START_TEST(a_link_under_one_of_our_names_is_not_ours)
{
    scratch_write("thesis", "precious");
    require(mkdir("disk", 0700) == 0);
    require((_i ? symlink("../thesis", "disk/cremafs.pages")
                : link("thesis", "disk/cremafs.pages")) == 0);
    assert_refused("cremafs.pages, which is not ours");
}

START_TEST(a_path_that_cannot_be_a_folder_is_refused)
{
    scratch_write("disk", "a file");
    assert_refused("Not a directory");
    config.disk_path = "missing/disk";
    assert_refused("No such file");
}

START_TEST(a_size_out_of_range_is_refused)
{
    config.disk_bytes = _i ? TIER_MAX_DISK_BYTES + 1 : TIER_MIN_DISK_BYTES - 1;
    assert_refused("disk_size");
    ck_assert_int_ne(access("disk", F_OK), 0);
}

START_TEST(a_folder_of_another_backing_is_refused_and_left_alone)
{
    struct test_file file = fill_folder();
    struct backing *first = backing;
    require(mkdir("other", 0755) == 0 && backing_open("other", &backing) == 0);
    assert_refused("another backing");
    backing_close(backing);
    backing = first;
    restart();
    ck_assert_uint_eq(fetch(&file), file.page_count);
}

START_TEST(a_folder_of_another_format_version_is_refused)
{
    fill_folder();
    struct label label;
    int fd = open("disk/cremafs.label", O_RDWR | O_CLOEXEC);
    require(pread(fd, &label, sizeof(label), 0) == sizeof(label));
    label.version = htole32(FORMAT_VERSION + 1);
    label.checksum = htole64(XXH3_64bits(&label, offsetof(struct label, checksum)));
    require(pwrite(fd, &label, sizeof(label), 0) == sizeof(label));
    close(fd);
    assert_refused("another version");
}

START_TEST(another_page_size_starts_empty)
{
    fill_folder();
    config.page_bytes = 64 * KIB;
    restart();
    ck_assert_uint_eq(count_log_lines("another page_size"), 1);
    ck_assert_uint_eq(stats_of(TIER_DISK).resident_bytes, 0);
}

START_TEST(a_second_daemon_is_refused)
{
    restart();
    assert_refused("locked by another daemon");
}

static void *save_slowly_and_exit(void *file)
{
    clock_sleep(100 * MILLISECOND_NS);
    save(file);
    tiers_destroy(tiers);
    return NULL;
}

START_TEST(a_daemon_that_is_stopping_is_waited_for)
{
    restart();
    struct test_file file = imagine("file", 10 * PAGE);
    tiers_announce_stop(tiers);
    pthread_t thread;
    struct tiers *successor;
    require(pthread_create(&thread, NULL, save_slowly_and_exit, &file) == 0);
    ck_assert_int_eq(tiers_create(&config, backing, &successor), 0);
    pthread_join(thread, NULL);
    tiers = successor;
    ck_assert_uint_eq(fetch(&file), file.page_count);
}

TCase *folder_tests(void)
{
    TCase *topic = make_topic("folder");
    tcase_add_loop_test(topic, the_folder_is_made_private, 0, 2);
    tcase_add_test(topic, a_folder_with_other_files_is_refused_and_left_alone);
    tcase_add_loop_test(topic, a_link_under_one_of_our_names_is_not_ours, 0, 2);
    tcase_add_test(topic, a_path_that_cannot_be_a_folder_is_refused);
    tcase_add_loop_test(topic, a_size_out_of_range_is_refused, 0, 2);
    tcase_add_test(topic, a_folder_of_another_backing_is_refused_and_left_alone);
    tcase_add_test(topic, a_folder_of_another_format_version_is_refused);
    tcase_add_test(topic, another_page_size_starts_empty);
    tcase_add_test(topic, a_second_daemon_is_refused);
    tcase_add_test(topic, a_daemon_that_is_stopping_is_waited_for);
    return topic;
}
