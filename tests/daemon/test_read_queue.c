/* The order of one descriptor's reads. */
#include "backing/read_queue.h"
#include "base/units.h"
#include "tests.h"

START_TEST(a_backing_that_takes_any_order_is_never_held_back)
{
    struct read_queue queue = {.is_ordered = false};
    struct queued_read reads[] = {{.offset = MIB, .length = MIB}, {.offset = 0, .length = MIB}};

    ck_assert(read_queue_admit(&queue, &reads[0]) && read_queue_admit(&queue, &reads[1]));
    ck_assert_ptr_null(read_queue_end(&queue, &reads[0]));
}
END_TEST

START_TEST(ordered_reads_go_upwards_and_then_start_again_from_the_lowest)
{
    const uint64_t asked[] = {5, 2, 9, 0, 6, 7}, served[] = {5, 6, 7, 9, 0, 2};
    struct queued_read reads[COUNT_OF(asked)], *running = reads;
    struct read_queue queue = {.is_ordered = true};

    list_init(&queue.waiting);
    for (size_t i = 0; i < COUNT_OF(asked); i++) {
        reads[i] = (struct queued_read){.offset = asked[i] * MIB, .length = MIB};
        ck_assert_int_eq(read_queue_admit(&queue, &reads[i]), i == 0);
    }
    for (size_t i = 0; i < COUNT_OF(served); i++) {
        ck_assert_uint_eq(running->offset, served[i] * MIB);
        running = read_queue_end(&queue, running);
    }
    ck_assert_ptr_null(running);
    ck_assert(read_queue_admit(&queue, reads));
}
END_TEST

TCase *read_queue_tests(void)
{
    TCase *tests = tcase_create("read_queue");
    tcase_add_test(tests, a_backing_that_takes_any_order_is_never_held_back);
    tcase_add_test(tests, ordered_reads_go_upwards_and_then_start_again_from_the_lowest);
    return tests;
}
