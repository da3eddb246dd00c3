/* auto_shrink: reading made-up /proc and cgroup files, and steering a made-up cache. */
#include "tests.h"

#include <unistd.h>

#include "daemon/pressure.h"
#include "daemon/turnover.h"
#include "scratch.h"

#define STALLS(total) "some avg10=1.00 avg60=2.00 avg300=3.00 total=" total "\nfull total=7\n"
#define SIZE_BYTES (1024 * MIB)
#define FLOOR_BYTES (128 * MIB)

static struct memory_state survey(void)
{
    return memory_survey("proc", "root");
}

START_TEST(the_machine_keeps_a_tenth_or_a_gib_free)
{
    ck_assert(survey().spare_bytes == MEMORY_PLENTY_BYTES && survey().stalled_us == 0);
    scratch_write("proc/meminfo", "MemTotal: 10000 kB\nMemFree: 1 kB\nMemAvailable:   400 kB\n");
    ck_assert_int_eq(survey().spare_bytes, -600 * 1024);
    scratch_write("proc/meminfo", "MemTotal: 104857600 kB\nMemAvailable: 3145728 kB\n");
    ck_assert_int_eq(survey().spare_bytes, 2 * GIB);
    ck_assert_uint_eq(survey().available_bytes, 3 * GIB);
}
END_TEST

START_TEST(the_tightest_group_counts_with_its_page_cache_as_free)
{
    scratch_write("proc/self/cgroup", "0::/a/b\n");
    scratch_write("root/a/b/memory.max", "max\n");
    scratch_write("root/a/memory.max", "1000\n");
    scratch_write("root/a/memory.current", "990\n");
    scratch_write("root/a/memory.stat", "anon 690\ninactive_file 200\nactive_file 100\n");
    ck_assert_int_eq(survey().spare_bytes, 900 - 690);
    scratch_write("root/a/b/memory.high", "500\n");
    scratch_write("root/a/b/memory.current", "480\n");
    ck_assert_int_eq(survey().spare_bytes, 450 - 480);
    ck_assert_uint_eq(survey().available_bytes, 500 - 480);

    scratch_write("proc/self/cgroup", "4:memory:/job\n");
    scratch_write("root/memory/memory.limit_in_bytes", "9223372036854771712\n");
    scratch_write("root/memory/job/memory.limit_in_bytes", "2000\n");
    scratch_write("root/memory/job/memory.usage_in_bytes", "1500\n");
    scratch_write("root/memory/job/memory.stat", "inactive_file 1\ntotal_inactive_file 400\n");
    ck_assert_int_eq(survey().spare_bytes, 1800 - 1100);
}
END_TEST

START_TEST(stalls_are_those_of_the_nearest_limited_group_or_else_the_machines)
{
    scratch_write("proc/self/cgroup", "0::/a/b\n");
    scratch_write("proc/pressure/memory", STALLS("1000"));
    scratch_write("root/a/memory.pressure", STALLS("3000"));
    scratch_write("root/a/b/memory.pressure", STALLS("9000"));
    uint64_t of_machine = survey().stalled_us;
    scratch_write("root/a/memory.max", "1000\n");
    scratch_write("root/a/memory.current", "1\n");
    ck_assert_uint_eq(survey().stalled_us - of_machine, 2000);
}
END_TEST

/* A cache that always fills what it may, beside other users of memory. */
static struct pressure pressure;
static uint64_t now_ns, held_bytes, stalled_us;
static unsigned moves;

static void start_full(void)
{
    pressure_init(&pressure, FLOOR_BYTES);
    now_ns = 1000 * SECOND_NS;
    held_bytes = SIZE_BYTES;
    stalled_us = 123456789;
}

static void run(unsigned intervals, uint64_t room_bytes, unsigned stall_percent)
{
    while (intervals-- > 0) {
        now_ns += PRESSURE_INTERVAL_NS;
        stalled_us += PRESSURE_INTERVAL_NS / MICROSECOND_NS * stall_percent / 100;
        struct memory_state memory = {.spare_bytes = (int64_t)room_bytes - (int64_t)held_bytes,
                                      .stalled_us = stalled_us};
        moves += pressure_judge(&pressure, memory, held_bytes, now_ns);
        held_bytes = min_u64(SIZE_BYTES, pressure.ceiling_bytes);
    }
}

START_TEST(a_shortage_is_made_good_at_once_down_to_the_floor)
{
    start_full();
    run(20, 8 * GIB, 5);
    ck_assert_uint_eq(held_bytes, SIZE_BYTES);
    run(1, 600 * MIB, 0);
    ck_assert_uint_eq(held_bytes, 600 * MIB);
    run(1, 0, 0);
    ck_assert_uint_eq(held_bytes, FLOOR_BYTES);
}
END_TEST

START_TEST(stalls_shrink_it_step_by_step_though_memory_looks_spare)
{
    start_full();
    run(2, 8 * GIB, 20); /* the first reading has nothing to be compared with */
    ck_assert_uint_eq(held_bytes, SIZE_BYTES / 8 * 7);
    run(30, 8 * GIB, 20);
    ck_assert_uint_eq(held_bytes, FLOOR_BYTES);
}
END_TEST

START_TEST(it_grows_back_after_a_calm_and_no_further_than_there_is_room)
{
    start_full();
    run(1, 200 * MIB, 0);
    run(5, 700 * MIB, 0);
    ck_assert_uint_eq(held_bytes, 200 * MIB);
    run(3, 700 * MIB, 0);
    ck_assert(held_bytes > 200 * MIB && held_bytes < 250 * MIB);
    run(100, 700 * MIB, 0);
    ck_assert(held_bytes > 680 * MIB && held_bytes <= 700 * MIB);
    run(100, 8 * GIB, 0);
    ck_assert_uint_eq(held_bytes, SIZE_BYTES);
}
END_TEST

START_TEST(jitter_does_not_move_the_ceiling)
{
    start_full();
    moves = 0;
    for (unsigned i = 0; i < 50; i++)
        run(10, 600 * MIB + i % 2 * 6 * MIB, 0);
    ck_assert_uint_eq(moves, 1);
}
END_TEST

START_TEST(reclaim_is_that_of_the_nearest_limited_group_that_tells_or_else_the_machines)
{
    uint64_t page_bytes = getpagesize();

    scratch_write("proc/meminfo", "Active(file): 3 kB\nInactive(file): 4 kB\n");
    scratch_write("proc/vmstat", "pgsteal_kswapd 10\npgsteal_direct 1\npgsteal_file 99\n");
    scratch_write("proc/self/cgroup", "0::/a/b\n");
    scratch_write("root/a/b/memory.stat", "active_file 1\npgsteal 1\n");
    scratch_write("root/a/memory.max", "1000\n");
    ck_assert_uint_eq(survey().page_cache_bytes, 7 * KIB);
    ck_assert_uint_eq(survey().reclaimed_bytes, 11 * page_bytes);
    scratch_write("root/a/memory.stat",
                  "inactive_file 200\nactive_file 30\npgsteal_direct 2\npgsteal 5\n");
    ck_assert_uint_eq(survey().page_cache_bytes, 230);
    ck_assert_uint_eq(survey().reclaimed_bytes, 5 * page_bytes);
}
END_TEST

static bool is_fast_at(struct turnover *turnover, uint64_t second, uint64_t reclaimed_mib)
{
    struct memory_state memory = {.page_cache_bytes = 600 * MIB,
                                  .reclaimed_bytes = reclaimed_mib * MIB};
    return turnover_is_fast(turnover, memory, second * SECOND_NS);
}

START_TEST(turnover_is_fast_for_a_minute_after_a_rate_that_would_empty_the_page_cache_in_one)
{
    struct turnover turnover = {0};

    ck_assert(!is_fast_at(&turnover, 1, 5000));
    ck_assert(!is_fast_at(&turnover, 2, 5009));
    ck_assert(!turnover_is_fast(&turnover, (struct memory_state){0}, 3 * SECOND_NS));
    ck_assert(!is_fast_at(&turnover, 4, 5028));
    ck_assert(is_fast_at(&turnover, 5, 5039));
    ck_assert(is_fast_at(&turnover, 64, 5039));
    ck_assert(!is_fast_at(&turnover, 65, 5039));
}
END_TEST

TCase *pressure_tests(void)
{
    TCase *tests = tcase_create("pressure");

    tcase_add_checked_fixture(tests, scratch_enter, scratch_remove);
    tcase_add_test(tests, the_machine_keeps_a_tenth_or_a_gib_free);
    tcase_add_test(tests, the_tightest_group_counts_with_its_page_cache_as_free);
    tcase_add_test(tests, stalls_are_those_of_the_nearest_limited_group_or_else_the_machines);
    tcase_add_test(tests, a_shortage_is_made_good_at_once_down_to_the_floor);
    tcase_add_test(tests, stalls_shrink_it_step_by_step_though_memory_looks_spare);
    tcase_add_test(tests, it_grows_back_after_a_calm_and_no_further_than_there_is_room);
    tcase_add_test(tests, jitter_does_not_move_the_ceiling);
    tcase_add_test(tests,
                   reclaim_is_that_of_the_nearest_limited_group_that_tells_or_else_the_machines);
    tcase_add_test(
        tests, turnover_is_fast_for_a_minute_after_a_rate_that_would_empty_the_page_cache_in_one);
    return tests;
}
