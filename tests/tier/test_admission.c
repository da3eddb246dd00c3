#include <string.h>

#include "fixture.h"

#define ROOM_BYTES (3 * MIB) /* of the smallest disk */

static void start_small(void)
{
    config.disk_bytes = TIER_MIN_DISK_BYTES;
    restart();
}

/* A true name depends on the scratch folder's, which would make each run a different one. */
static struct test_file seeded(const char *path, uint64_t bytes)
{
    struct test_file file = imagine(path, bytes);
    const uint64_t digest[] = {file.seed << 24 ^ file.seed, 0};
    memcpy(file.name.digests[TIER_DISK], digest, sizeof(digest));
    return file;
}

START_TEST(a_scan_neither_flushes_a_full_disk_nor_writes_to_it)
{
    start_small();
    struct test_file kept = seeded("kept", ROOM_BYTES);
    struct test_file scan = seeded("scan", 8 * ROOM_BYTES);
    read_through(&kept);
    ck_assert_uint_eq(read_through(&kept), kept.page_count);
    read_through(&scan);
    ck_assert_uint_ge(fetch(&kept), kept.page_count * 9 / 10);
    ck_assert_uint_lt(stats_of(TIER_DISK).write_bytes, ROOM_BYTES + scan.name.file_bytes / 100);
    ck_assert_uint_gt(stats_of(TIER_DISK).rejections, scan.page_count * 99 / 100);
}

START_TEST(pages_in_use_displace_those_of_a_scan)
{
    start_small();
    struct test_file scan = seeded("scan", 2 * ROOM_BYTES);
    struct test_file hot = seeded("hot", ROOM_BYTES / 2);
    read_through(&scan);
    for (unsigned pass = 0; pass < 3; pass++)
        read_through(&hot);
    ck_assert_uint_ge(fetch(&hot), hot.page_count * 9 / 10);
}

START_TEST(old_popularity_fades)
{
    start_small();
    struct test_file old = seeded("old", ROOM_BYTES);
    struct test_file new = seeded("new", ROOM_BYTES / 2);
    for (unsigned pass = 0; pass < 8; pass++)
        read_through(&old);
    for (unsigned pass = 0; pass < 16; pass++)
        read_through(&new);
    ck_assert_uint_ge(fetch(&new), new.page_count * 9 / 10);
}

START_TEST(a_loop_larger_than_the_disk_hits_on_all_that_fits)
{
    start_small();
    struct test_file loop = seeded("loop", ROOM_BYTES * 3 / 2);
    uint64_t hits = read_through(&loop);
    for (unsigned pass = 0; pass < 10; pass++)
        hits += read_through(&loop);
    ck_assert_uint_ge(hits, 9 * ROOM_BYTES / PAGE);
    ck_assert_uint_lt(stats_of(TIER_DISK).write_bytes, 2 * ROOM_BYTES);
}

START_TEST(saving_passes_admission)
{
    start_small();
    struct test_file hot = seeded("hot", ROOM_BYTES);
    struct test_file saved = seeded("saved", 2 * MIB);
    for (unsigned pass = 0; pass < 4; pass++)
        read_through(&hot);
    /* Once its first segment is on the disk, that one too could be chosen as a victim. */
    save_pages(&saved, 0, saved.page_count / 2);
    drain();
    save(&saved);
    ck_assert_uint_eq(fetch(&saved), saved.page_count);
}

START_TEST(forgotten_pages_make_room_for_any)
{
    start_small();
    struct test_file old = seeded("old", _i ? 2 * ROOM_BYTES : ROOM_BYTES);
    struct test_file new = seeded("new", ROOM_BYTES);
    save(&old);
    tiers_forget(tiers, &old.name);
    drain();
    read_through(&new);
    ck_assert_uint_eq(fetch(&new), new.page_count);
}

TCase *admission_tests(void)
{
    TCase *topic = make_topic("admission");
    tcase_add_test(topic, a_scan_neither_flushes_a_full_disk_nor_writes_to_it);
    tcase_add_test(topic, pages_in_use_displace_those_of_a_scan);
    tcase_add_test(topic, old_popularity_fades);
    tcase_add_test(topic, a_loop_larger_than_the_disk_hits_on_all_that_fits);
    tcase_add_test(topic, saving_passes_admission);
    tcase_add_loop_test(topic, forgotten_pages_make_room_for_any, 0, 2);
    return topic;
}
