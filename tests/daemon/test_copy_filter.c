/* The filter in front of a model of the kernel's cache: an LRU of files of one size. */
#include <math.h>

#include "base/list.h"
#include "base/mix.h"
#include "pages/copy_filter.h"
#include "tests.h"

enum {
    PAGE_SHIFT = 12,
    ROOM_FILES = 400,
    MOST_FILES = 8 * ROOM_FILES,
    CROWD_FILES = 40000, /* far more than can be told apart by their frequency */
    READ_PAGES = 32
};

static const unsigned FILE_PAGES[] = {4, 28, 256};

struct lru {
    struct list files[CROWD_FILES], order;
    unsigned held_count, hit_count;
};

static struct copy_filter *filter;
static struct lru filtered, unfiltered;
static uint64_t draws;
static unsigned file_pages, room_files, drop_count;

static void lru_init(struct lru *lru)
{
    list_init(&lru->order);
    for (unsigned file = 0; file < CROWD_FILES; file++)
        list_init(&lru->files[file]);
}

static void lru_read(struct lru *lru, unsigned file, bool keeps)
{
    bool is_hit = !list_is_empty(&lru->files[file]);

    lru->hit_count += is_hit;
    lru->held_count += keeps - is_hit;
    list_remove(&lru->files[file]);
    if (keeps)
        list_append(&lru->order, &lru->files[file]);
    for (; lru->held_count > room_files; lru->held_count--)
        list_pop(&lru->order);
}

static void set_up(void)
{
    filter = copy_filter_create(PAGE_SHIFT, 1);
    ck_assert_ptr_nonnull(filter);
    lru_init(&filtered);
    lru_init(&unfiltered);
}

static void tear_down(void)
{
    copy_filter_destroy(filter);
}

static void set_room(unsigned files, unsigned pages)
{
    room_files = files;
    file_pages = pages;
    copy_filter_set_room(filter, (uint64_t)files * pages);
}

static void read_file(unsigned file)
{
    bool keeps = true;

    for (unsigned page = 0; page < file_pages; page += READ_PAGES)
        keeps &=
            copy_filter_keeps(filter, (struct copy_read){file, file_pages, page,
                                                         min_u64(READ_PAGES, file_pages - page)});
    drop_count += !keeps;
    lru_read(&filtered, file, keeps);
    lru_read(&unfiltered, file, true);
}

/* Returns the hit ratio. */
static double pass(unsigned first, unsigned count, bool is_shuffled)
{
    static unsigned order[CROWD_FILES];
    unsigned earlier_hits = filtered.hit_count;

    for (unsigned i = 0; i < count; i++) {
        unsigned place = is_shuffled ? mix(++draws) % (i + 1) : i;
        order[i] = order[place];
        order[place] = first + i;
    }
    for (unsigned i = 0; i < count; i++)
        read_file(order[i]);
    return (double)(filtered.hit_count - earlier_hits) / count;
}

/* By Zipf's law, with an exponent of 1. */
static void read_skewed(unsigned file_count, unsigned read_count)
{
    while (read_count-- > 0)
        read_file((unsigned)pow(file_count, (double)mix(++draws) / (double)UINT64_MAX));
}

START_TEST(epochs_that_do_not_fit_hit_for_most_of_the_room)
{
    unsigned count = (_i / 6 ? 5 : 2) * ROOM_FILES;

    set_room(ROOM_FILES, FILE_PAGES[_i % 3]);
    for (int epoch = 1; epoch <= 6; epoch++) {
        double hit_ratio = pass(0, count, _i / 3 % 2);
        if (epoch >= 3)
            ck_assert_double_ge(hit_ratio, 0.6 * ROOM_FILES / count);
    }
}
END_TEST

START_TEST(data_that_fits_and_a_single_scan_keep_every_copy)
{
    set_room(ROOM_FILES, FILE_PAGES[_i]);
    pass(MOST_FILES, MOST_FILES, false);
    for (int epoch = 1; epoch <= 6; epoch++)
        pass(0, ROOM_FILES * 3 / 4, epoch > 3);
    ck_assert_uint_eq(drop_count, 0);
}
END_TEST

START_TEST(epochs_over_a_crowd_of_small_files_do_so_too)
{
    set_room(CROWD_FILES / 2, 2);
    for (int epoch = 1; epoch <= 5; epoch++) {
        double hit_ratio = pass(0, CROWD_FILES, _i);
        if (epoch >= 3)
            ck_assert_double_ge(hit_ratio, 0.6 * room_files / CROWD_FILES);
    }
}
END_TEST

START_TEST(skewed_reads_hit_no_less_than_without_the_filter)
{
    set_room(ROOM_FILES, FILE_PAGES[_i]);
    read_skewed(MOST_FILES, 50 * ROOM_FILES);
    ck_assert_uint_ge(filtered.hit_count, unfiltered.hit_count);
}
END_TEST

START_TEST(hot_files_outlast_scans)
{
    unsigned hot_count = ROOM_FILES / 2;

    set_room(ROOM_FILES, FILE_PAGES[_i]);
    for (int round = 1; round <= 6; round++) {
        double hit_ratio = pass(0, hot_count, true);
        if (round >= 3) /* the smallest room has 100 samples, and so an error of a tenth */
            ck_assert_double_ge(hit_ratio, _i == 0 ? 0.85 : 1);
        pass(0, hot_count, true);
        pass(0, hot_count, true);
        pass(hot_count, 2 * ROOM_FILES, false);
    }
}
END_TEST

START_TEST(a_set_that_drifts_is_left_to_the_kernel)
{
    set_room(ROOM_FILES, FILE_PAGES[_i]);
    for (unsigned i = 0; i < 50 * ROOM_FILES; i++)
        read_file(i / 4 + mix(++draws) % (ROOM_FILES * 3 / 4));
    ck_assert_uint_eq(drop_count, 0);
}
END_TEST

START_TEST(a_set_that_fits_hits_in_full_soon_after_a_loop_that_did_not)
{
    set_room(ROOM_FILES, FILE_PAGES[_i]);
    for (int epoch = 1; epoch <= 5; epoch++)
        pass(0, 2 * ROOM_FILES, false);
    ck_assert_uint_gt(drop_count, 0);
    for (int epoch = 1; epoch <= 3; epoch++)
        pass(MOST_FILES, ROOM_FILES * 3 / 4, false);
    ck_assert_double_eq(pass(MOST_FILES, ROOM_FILES * 3 / 4, false), 1);
}
END_TEST

START_TEST(the_extents_of_one_large_file_are_parted_too)
{
    uint64_t room_pages = GIB >> PAGE_SHIFT, kept_pages = 0;

    copy_filter_set_room(filter, room_pages);
    for (int epoch = 1; epoch <= 3; epoch++) {
        kept_pages = 0;
        for (uint64_t page = 0; page < 3 * room_pages; page += 64)
            kept_pages +=
                copy_filter_keeps(filter, (struct copy_read){1, 3 * room_pages, page, 64}) ? 64 : 0;
    }
    ck_assert_uint_le(kept_pages, room_pages);
    ck_assert_uint_ge(kept_pages, room_pages * 3 / 4);
}
END_TEST

START_TEST(without_a_known_room_every_copy_stays)
{
    set_room(ROOM_FILES, 256);
    for (int epoch = 1; epoch <= 3; epoch++)
        pass(0, 2 * ROOM_FILES, false);
    copy_filter_set_room(filter, 0);
    drop_count = 0;
    pass(0, 2 * ROOM_FILES, false);
    ck_assert_uint_eq(drop_count, 0);
}
END_TEST

TCase *copy_filter_tests(void)
{
    TCase *tests = tcase_create("copy_filter");
    tcase_set_tags(tests, "simulation");
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_loop_test(tests, epochs_that_do_not_fit_hit_for_most_of_the_room, 0, 12);
    tcase_add_loop_test(tests, data_that_fits_and_a_single_scan_keep_every_copy, 0, 3);
    tcase_add_loop_test(tests, epochs_over_a_crowd_of_small_files_do_so_too, 0, 2);
    tcase_add_loop_test(tests, skewed_reads_hit_no_less_than_without_the_filter, 0, 3);
    tcase_add_loop_test(tests, hot_files_outlast_scans, 0, 3);
    tcase_add_loop_test(tests, a_set_that_drifts_is_left_to_the_kernel, 0, 3);
    tcase_add_loop_test(tests, a_set_that_fits_hits_in_full_soon_after_a_loop_that_did_not, 0, 3);
    tcase_add_test(tests, the_extents_of_one_large_file_are_parted_too);
    tcase_add_test(tests, without_a_known_room_every_copy_stays);
    return tests;
}
