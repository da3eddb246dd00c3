#include "predict/places.h"
#include "tests.h"

static struct places places;

static void forget(void)
{
    places = (struct places){0};
}

static void read_in_new_file(uint64_t file_bytes, struct footprint footprint)
{
    places_learn(&places, &footprint, places.file_id + 1, file_bytes);
}

static struct footprint one(uint64_t start, uint64_t end)
{
    return (struct footprint){1, {{start, end}}};
}

static void assert_predicted(uint64_t file_bytes, struct footprint expected)
{
    struct footprint predicted = places_predict(&places, file_bytes);
    ck_assert_uint_eq(predicted.count, expected.count);
    ck_assert_mem_eq(predicted.extents, expected.extents,
                     expected.count * sizeof(struct byte_extent));
}

START_TEST(a_header_and_a_footer_are_known_after_two_files)
{
    for (uint64_t size = 5 * MIB; size <= 6 * MIB; size += MIB) {
        assert_predicted(9 * MIB, (struct footprint){0});
        read_in_new_file(size, (struct footprint){2, {{0, 512}, {size - 64 * KIB, size}}});
    }
    assert_predicted(9 * MIB, (struct footprint){2, {{0, 512}, {9 * MIB - 64 * KIB, 9 * MIB}}});
    assert_predicted(100, one(0, 100));
    assert_predicted(0, (struct footprint){0});
}

START_TEST(a_late_place_may_count_from_the_start)
{
    read_in_new_file(5 * MIB, one(4 * MIB, 4 * MIB + 100));
    read_in_new_file(6 * MIB, one(4 * MIB, 4 * MIB + 100));
    assert_predicted(7 * MIB, one(4 * MIB, 4 * MIB + 100));
    assert_predicted(3 * MIB, (struct footprint){0});
}

START_TEST(in_files_of_one_size_a_place_counts_from_the_nearer_end)
{
    for (int file = 0; file < 2; file++)
        read_in_new_file(MIB, (struct footprint){2, {{100, 200}, {MIB - 8, MIB}}});
    assert_predicted(2 * MIB, (struct footprint){2, {{100, 200}, {2 * MIB - 8, 2 * MIB}}});
}

START_TEST(a_footer_of_varying_length_gets_a_margin)
{
    read_in_new_file(MIB, one(MIB - 3000, MIB));
    read_in_new_file(2 * MIB, one(2 * MIB - 1000, 2 * MIB));
    assert_predicted(MIB, one(MIB - 3000 - 8 * KIB, MIB));
}

START_TEST(files_may_be_as_large_as_an_offset_allows)
{
    const uint64_t sizes[] = {MIB, INT64_MAX, MIB, INT64_MAX - 1, INT64_MAX};

    for (size_t i = 0; i < COUNT_OF(sizes); i++) {
        struct footprint footer = {1, {{sizes[i] - 100 - i, sizes[i]}}};
        struct footprint predicted = places_predict(&places, sizes[i]);
        ck_assert_uint_eq(predicted.count, i >= 2);
        ck_assert(i < 2 || (predicted.extents[0].start <= footer.extents[0].start &&
                            predicted.extents[0].end == sizes[i]));
        places_learn(&places, &footer, i + 1, sizes[i]);
    }
}

START_TEST(one_long_header_is_not_expected_of_all)
{
    read_in_new_file(MIB, one(0, 200 * KIB));
    read_in_new_file(MIB, one(0, 100));
    read_in_new_file(MIB, one(0, 100));
    assert_predicted(MIB, one(0, 100));
}

START_TEST(other_reads_are_no_place)
{
    struct footprint header = one(0, 100);

    places_learn(&places, &header, 1, MIB);
    places_learn(&places, &header, 1, MIB);
    assert_predicted(MIB, (struct footprint){0});
    read_in_new_file(MIB, one(300 * KIB, 301 * KIB));
    assert_predicted(MIB, (struct footprint){0});
    read_in_new_file(MIB, one(0, MIB));
    read_in_new_file(MIB, one(0, MIB));
    assert_predicted(MIB, (struct footprint){0});
}

START_TEST(a_footprint_joins_close_reads_and_keeps_the_first_few)
{
    struct footprint footprint = {0};

    footprint_add(&footprint, (struct byte_extent){MIB - 8, MIB});
    footprint_add(&footprint, (struct byte_extent){MIB - 908, MIB - 8});
    for (uint64_t i = 0; i < 10; i++)
        footprint_add(&footprint, (struct byte_extent){i * 64 * KIB, i * 64 * KIB + 10});
    ck_assert_uint_eq(footprint.count, MOST_PLACES);
    ck_assert_uint_eq(footprint_bytes(&footprint), 908 + 10 * (MOST_PLACES - 1));
}

TCase *place_tests(void)
{
    TCase *tests = tcase_create("places");
    tcase_add_checked_fixture(tests, forget, NULL);
    tcase_add_test(tests, a_header_and_a_footer_are_known_after_two_files);
    tcase_add_test(tests, a_late_place_may_count_from_the_start);
    tcase_add_test(tests, in_files_of_one_size_a_place_counts_from_the_nearer_end);
    tcase_add_test(tests, a_footer_of_varying_length_gets_a_margin);
    tcase_add_test(tests, files_may_be_as_large_as_an_offset_allows);
    tcase_add_test(tests, one_long_header_is_not_expected_of_all);
    tcase_add_test(tests, other_reads_are_no_place);
    tcase_add_test(tests, a_footprint_joins_close_reads_and_keeps_the_first_few);
    return tests;
}
