/* Memory limits, on made-up cgroup files. */
#include "tests.h"

#include <sys/sysinfo.h>

#include "daemon/memory.h"
#include "scratch.h"

#define NO_LIMIT UINT64_MAX
#define V1_UNLIMITED "9223372036854771712\n"

static uint64_t limit_for(const char *membership)
{
    scratch_write("membership", membership);
    return memory_cgroup_limit("membership", "root");
}

START_TEST(version_2_takes_the_lowest_limit_on_the_way_up)
{
    scratch_write("root/a/memory.max", "5000000000\n");
    scratch_write("root/a/free/memory.max", "max\n");
    scratch_write("root/a/free/wide/memory.max", "6000000000\n");
    scratch_write("root/a/narrow/memory.max", "4096\n");
    ck_assert_uint_eq(limit_for("0::/a/free/wide\n"), 5000000000);
    ck_assert_uint_eq(limit_for("0::/a/narrow\n"), 4096);
    ck_assert_uint_eq(limit_for("0::/a\n"), 5000000000);
    ck_assert_uint_eq(limit_for("0::/\n"), NO_LIMIT);
}
END_TEST

START_TEST(version_1_follows_the_memory_controller_alone)
{
    scratch_write("root/memory/memory.limit_in_bytes", V1_UNLIMITED);
    scratch_write("root/memory/job/memory.limit_in_bytes", "2000\n");
    scratch_write("root/memory/job/step/memory.limit_in_bytes", V1_UNLIMITED);
    scratch_write("root/memory/other/memory.limit_in_bytes", "1000\n");
    ck_assert_uint_eq(
        limit_for("5:cpu,cpuacct:/other\n4:memory:/job/step\n1:name=memorylog:/other\n"), 2000);
    ck_assert_uint_eq(limit_for("4:cpu,memory:/job\n"), 2000);
    ck_assert_uint_gt(limit_for("4:memory:/\n"), 1024 * TIB);
}
END_TEST

START_TEST(with_both_versions_the_lower_limit_counts)
{
    scratch_write("root/low/memory.max", "1000\n");
    scratch_write("root/high/memory.max", "3000\n");
    scratch_write("root/memory/job/memory.limit_in_bytes", "2000\n");
    ck_assert_uint_eq(limit_for("4:memory:/job\n0::/low\n"), 1000);
    ck_assert_uint_eq(limit_for("4:memory:/job\n0::/high\n"), 2000);
}
END_TEST

START_TEST(a_container_finds_its_limit_at_the_top)
{
    scratch_write("root/memory.max", "1000\n");
    scratch_write("root/memory/memory.limit_in_bytes", "2000\n");
    ck_assert_uint_eq(limit_for("0::/\n"), 1000);
    ck_assert_uint_eq(limit_for("4:memory:/docker/0123abcd\n"), 2000);
}
END_TEST

START_TEST(a_group_may_have_colons_and_spaces_in_its_name)
{
    scratch_write("root/pod.slice:cri:a b/memory.max", "1000");
    ck_assert_uint_eq(limit_for("0::/pod.slice:cri:a b"), 1000);
}
END_TEST

START_TEST(missing_or_garbled_files_set_no_limit)
{
    ck_assert_uint_eq(memory_cgroup_limit("missing", "root"), NO_LIMIT);
    ck_assert_uint_eq(limit_for("0::/a\n"), NO_LIMIT);
    scratch_write("root/a/memory.max", "");
    ck_assert_uint_eq(limit_for("0::/a\n"), NO_LIMIT);
    scratch_write("root/memory.max", "1000\n");
    ck_assert_uint_eq(limit_for("\nnonsense\n0:\n4:memory\n"), NO_LIMIT);
    ck_assert_uint_eq(limit_for("nonsense\n0::/a\n"), 1000);
}
END_TEST

START_TEST(no_more_is_available_than_the_machine_has)
{
    struct sysinfo machine;

    ck_assert_int_eq(sysinfo(&machine), 0);
    ck_assert_uint_ge(memory_available_bytes(), MIB);
    ck_assert_uint_le(memory_available_bytes(), (uint64_t)machine.totalram * machine.mem_unit);
}
END_TEST

TCase *memory_tests(void)
{
    TCase *tests = tcase_create("memory");

    tcase_add_checked_fixture(tests, scratch_enter, scratch_remove);
    tcase_add_test(tests, version_2_takes_the_lowest_limit_on_the_way_up);
    tcase_add_test(tests, version_1_follows_the_memory_controller_alone);
    tcase_add_test(tests, with_both_versions_the_lower_limit_counts);
    tcase_add_test(tests, a_container_finds_its_limit_at_the_top);
    tcase_add_test(tests, a_group_may_have_colons_and_spaces_in_its_name);
    tcase_add_test(tests, missing_or_garbled_files_set_no_limit);
    tcase_add_test(tests, no_more_is_available_than_the_machine_has);
    return tests;
}
