/* auto_shrink: reading made-up /proc and cgroup files, and steering a made-up cache. */
#include "tests.h"

#include "daemon/pressure.h"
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
        struct memory_state memory = {(int64_t)room_bytes - (int64_t)held_bytes, stalled_us};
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
    return tests;
}
