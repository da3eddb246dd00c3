/* The filter in front of a model of the kernel's cache: an LRU of files of one size. */
#include <math.h>

#include "base/mix.h"
#include "pages/copy_filter.h"
#include "tests.h"

enum {
    PAGE_SHIFT = 12,
    ROOM_FILES = 400,
    MOST_FILES = 8 * ROOM_FILES
};

static const unsigned FILE_PAGES[] = {4, 28, 256};

static struct copy_filter filter;
static uint64_t used_at[2 * MOST_FILES], now, draws; /* 0 for a file that the kernel lacks */
static unsigned file_pages, held_count, drop_count;

static void set_up(unsigned pages)
{
    file_pages = pages;
    copy_filter_set_room(&filter, (uint64_t)ROOM_FILES * pages);
}

static void evict_oldest(void)
{
    uint64_t *oldest = NULL;
    for (uint64_t *time = used_at; time < used_at + COUNT_OF(used_at); time++)
        if (*time && (!oldest || *time < *oldest))
            oldest = time;
    ck_assert_ptr_nonnull(oldest);
    *oldest = 0;
    held_count--;
}

static bool read_hits(unsigned file)
{
    bool is_hit = used_at[file];
    bool keeps = copy_filter_keeps(&filter, file, PAGE_SHIFT, 0, file_pages);

    used_at[file] = keeps ? ++now : 0;
    held_count += keeps - is_hit;
    drop_count += !keeps;
    if (held_count > ROOM_FILES)
        evict_oldest();
    return is_hit;
}

static double pass(unsigned first, unsigned count, bool is_shuffled)
{
    unsigned order[MOST_FILES] = {0}, hit_count = 0;

    for (unsigned i = 0; i < count; i++) {
        unsigned place = is_shuffled ? mix(++draws) % (i + 1) : i;
        order[i] = order[place];
        order[place] = first + i;
    }
    for (unsigned i = 0; i < count; i++)
        hit_count += read_hits(order[i]);
    return (double)hit_count / count;
}

START_TEST(epochs_that_do_not_fit_hit_for_most_of_the_room)
{
    unsigned count = (_i / 6 ? 5 : 2) * ROOM_FILES;

    set_up(FILE_PAGES[_i % 3]);
    for (int epoch = 1; epoch <= 6; epoch++) {
        double hit_ratio = pass(0, count, _i / 3 % 2);
        if (epoch >= 3)
            ck_assert_double_ge(hit_ratio, 0.6 * ROOM_FILES / count);
    }
}
END_TEST

START_TEST(data_that_fits_and_a_single_scan_keep_every_copy)
{
    set_up(FILE_PAGES[_i]);
    pass(MOST_FILES, MOST_FILES, false);
    for (int epoch = 1; epoch <= 6; epoch++)
        pass(0, ROOM_FILES * 3 / 4, epoch > 3);
    ck_assert_uint_eq(drop_count, 0);
}
END_TEST

START_TEST(skewed_reads_are_left_to_the_kernel)
{
    set_up(FILE_PAGES[_i]);
    for (unsigned i = 0; i < 20 * ROOM_FILES; i++) /* Zipf's law, with an exponent of 1 */
        read_hits((unsigned)pow(MOST_FILES, (double)mix(++draws) / (double)UINT64_MAX));
    ck_assert_uint_eq(drop_count, 0);
}
END_TEST

START_TEST(a_set_that_fits_hits_in_full_soon_after_a_loop_that_did_not)
{
    set_up(FILE_PAGES[_i]);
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

    copy_filter_set_room(&filter, room_pages);
    for (int epoch = 1; epoch <= 3; epoch++) {
        kept_pages = 0;
        for (uint64_t page = 0; page < 3 * room_pages; page += 64)
            kept_pages += copy_filter_keeps(&filter, 1, PAGE_SHIFT, page, 64) ? 64 : 0;
    }
    ck_assert_uint_le(kept_pages, room_pages);
    ck_assert_uint_ge(kept_pages, room_pages * 3 / 4);
}
END_TEST

START_TEST(without_a_known_room_every_copy_stays)
{
    set_up(256);
    for (int epoch = 1; epoch <= 3; epoch++)
        pass(0, 2 * ROOM_FILES, false);
    copy_filter_set_room(&filter, 0);
    drop_count = 0;
    pass(0, 2 * ROOM_FILES, false);
    ck_assert_uint_eq(drop_count, 0);
}
END_TEST

TCase *copy_filter_tests(void)
{
    TCase *tests = tcase_create("copy_filter");
    tcase_add_loop_test(tests, epochs_that_do_not_fit_hit_for_most_of_the_room, 0, 12);
    tcase_add_loop_test(tests, data_that_fits_and_a_single_scan_keep_every_copy, 0, 3);
    tcase_add_loop_test(tests, skewed_reads_are_left_to_the_kernel, 0, 3);
    tcase_add_loop_test(tests, a_set_that_fits_hits_in_full_soon_after_a_loop_that_did_not, 0, 3);
    tcase_add_test(tests, the_extents_of_one_large_file_are_parted_too);
    tcase_add_test(tests, without_a_known_room_every_copy_stays);
    return tests;
}
