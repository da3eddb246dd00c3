/* A sender that keeps the window full, on a link that serves its reads in turn. */
#include "predict/bandwidth.h"
#include "tests.h"

enum {
    MOST_FLYING = 4096
};

struct path {
    uint64_t round_trip_ms, bytes_per_ms;
};

static const struct path paths[] = {
    {20, 5000}, {20, 50000}, {100, 100000}, {300, 1000}, {1, 100000}};

static struct bandwidth bandwidth;
static uint64_t now_ns;

static void begin(void)
{
    bandwidth = (struct bandwidth){0};
    now_ns = SECOND_NS;
}

static void read_alone(uint64_t bytes, uint64_t taken_ns)
{
    struct departure departure = bandwidth_depart(&bandwidth, now_ns, 0);
    bandwidth_arrive(&bandwidth, departure, now_ns += taken_ns, bytes);
}

/* Returns the bytes that arrived in each millisecond. */
static uint64_t stream(struct path path, uint64_t duration_ns)
{
    static struct {
        struct departure departure;
        uint64_t due_ns, bytes;
    } reads[MOST_FLYING];
    uint64_t sent = 0, arrived = 0, flying_bytes = 0, free_ns = 0;
    uint64_t started_ns = now_ns, bytes_before = bandwidth.arrived_bytes;

    do {
        struct link_sizes sizes = bandwidth_sizes(&bandwidth);
        for (; now_ns < started_ns + duration_ns &&
               bandwidth_has_room(&bandwidth, now_ns, flying_bytes);
             sent++) {
            free_ns =
                max_u64(free_ns, now_ns) + sizes.batch_bytes * MILLISECOND_NS / path.bytes_per_ms;
            reads[sent % MOST_FLYING].departure =
                bandwidth_depart(&bandwidth, now_ns, flying_bytes);
            reads[sent % MOST_FLYING].due_ns = free_ns + path.round_trip_ms * MILLISECOND_NS;
            flying_bytes += reads[sent % MOST_FLYING].bytes = sizes.batch_bytes;
        }
        size_t first = arrived++ % MOST_FLYING;
        now_ns = reads[first].due_ns;
        flying_bytes -= reads[first].bytes;
        bandwidth_arrive(&bandwidth, reads[first].departure, now_ns, reads[first].bytes);
    } while (arrived < sent || now_ns < started_ns + duration_ns);
    return (bandwidth.arrived_bytes - bytes_before) * MILLISECOND_NS / (now_ns - started_ns);
}

static void assert_fills_without_a_long_queue(struct path path)
{
    uint64_t product = max_u64(path.round_trip_ms, 16) * path.bytes_per_ms;

    stream(path, 5 * SECOND_NS);
    ck_assert_uint_ge(stream(path, 30 * SECOND_NS), path.bytes_per_ms * 9 / 10);
    ck_assert_uint_le(bandwidth_sizes(&bandwidth).window_bytes, 3 * product + 192 * KIB);
}

START_TEST(the_window_fills_the_link)
{
    read_alone(4 * KIB, paths[_i].round_trip_ms * MILLISECOND_NS);
    assert_fills_without_a_long_queue(paths[_i]);
}

START_TEST(it_follows_a_link_that_changes)
{
    for (int turn = 0; turn < 4; turn++)
        assert_fills_without_a_long_queue(paths[turn % 2]);
}

START_TEST(hits_in_the_backings_own_cache_do_not_hold_it_down)
{
    for (int i = 0; i < 100; i++)
        read_alone(128 * KIB, 30 * MICROSECOND_NS);
    assert_fills_without_a_long_queue(paths[_i]);
}

START_TEST(a_read_that_hung_does_not_blow_it_up)
{
    read_alone(4 * KIB, 20 * MILLISECOND_NS);
    read_alone(4 * KIB, 600 * SECOND_NS);
    assert_fills_without_a_long_queue(paths[0]);
}

START_TEST(small_reads_do_not_shrink_it)
{
    read_alone(4 * KIB, 20 * MILLISECOND_NS);
    stream(paths[1], SECOND_NS);
    for (int i = 0; i < 1000; i++)
        read_alone(4 * KIB, 20 * MILLISECOND_NS);
    ck_assert_uint_ge(bandwidth_sizes(&bandwidth).window_bytes, 20 * paths[1].bytes_per_ms);
}

TCase *bandwidth_tests(void)
{
    TCase *tests = tcase_create("bandwidth");
    tcase_add_checked_fixture(tests, begin, NULL);
    tcase_add_loop_test(tests, the_window_fills_the_link, 0, COUNT_OF(paths));
    tcase_add_test(tests, it_follows_a_link_that_changes);
    tcase_add_loop_test(tests, hits_in_the_backings_own_cache_do_not_hold_it_down, 0,
                        COUNT_OF(paths));
    tcase_add_test(tests, a_read_that_hung_does_not_blow_it_up);
    tcase_add_test(tests, small_reads_do_not_shrink_it);
    return tests;
}
