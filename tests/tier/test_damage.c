/* Seeded damage to the disk tier's files. The fixture checks every byte that is then found. */
#include <endian.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "fixture.h"
#include "tier/disk/format.h"

#define LABEL "disk/cremafs.label"
#define INDEX "disk/cremafs.index"
#define PAGES "disk/cremafs.pages"

enum damage {
    FLIP_A_BIT,
    CUT_SHORT,
    ZERO_A_RANGE,
    COPY_A_RANGE, /* as a misdirected write would */
    APPEND_NOISE,
    DAMAGE_KINDS
};

static struct test_file files[3];

static uint64_t fill_disk(void)
{
    config.disk_bytes = TIER_MIN_DISK_BYTES;
    restart();
    files[0] = imagine("whole pages", MIB);
    files[1] = imagine("a short tail", MIB / 4 + 123);
    files[2] = imagine("one byte", 1);
    uint64_t page_count = 0;
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        save(&files[i]);
        page_count += files[i].page_count;
    }
    return page_count;
}

static uint64_t fetch_all(void)
{
    return fetch(&files[0]) + fetch(&files[1]) + fetch(&files[2]);
}

static void flip_bit(int fd, uint64_t offset, unsigned bit)
{
    uint8_t byte = 0;
    require(pread(fd, &byte, 1, (off_t)offset) >= 0);
    byte ^= 1 << bit;
    require(pwrite(fd, &byte, 1, (off_t)offset) == 1);
}

static void damage(const char *path, enum damage kind, uint64_t *state)
{
    int fd = open(path, O_RDWR | O_CLOEXEC);
    off_t size = lseek(fd, 0, SEEK_END);
    off_t offset = (off_t)(next_random(state) % (size + 1));
    uint64_t range[4 * PAGE / sizeof(uint64_t)] = {0};
    size_t length = 1 + next_random(state) % sizeof(range);

    if (kind == FLIP_A_BIT) {
        flip_bit(fd, offset, next_random(state) % 8);
    } else if (kind == CUT_SHORT) {
        require(ftruncate(fd, offset) == 0);
    } else {
        if (kind == COPY_A_RANGE) {
            offset -= offset % (off_t)PAGE;
            require(pread(fd, range, length, next_random(state) % (size + 1) / PAGE * PAGE) >= 0);
        }
        for (size_t i = 0; kind == APPEND_NOISE && i < COUNT_OF(range); i++)
            range[i] = next_random(state);
        require(pwrite(fd, range, length, kind == APPEND_NOISE ? size : offset) > 0);
    }
    close(fd);
}

START_TEST(one_flipped_bit_costs_what_its_checksum_covers_and_one_log_line)
{
    const struct {
        const char *path;
        uint64_t lost_pages;
    } cases[] = {{PAGES, 1}, {INDEX, MIB / PAGE}, {LABEL, fill_disk()}};
    stop();
    int fd = open(cases[_i].path, O_RDWR | O_CLOEXEC);
    flip_bit(fd, 40, 0);
    close(fd);
    restart();
    ck_assert_uint_eq(fetch_all(), cases[2].lost_pages - cases[_i].lost_pages);
    ck_assert_uint_eq(fetch_all(), cases[2].lost_pages - cases[_i].lost_pages);
    ck_assert_uint_eq(stats_of(TIER_DISK).errors, 1);
    ck_assert_uint_eq(count_log_lines("damaged"), 1);

    restart();
    fetch_all();
    ck_assert_uint_eq(count_log_lines(""), 0);
}

START_TEST(any_damage_means_misses_and_then_heals)
{
    static const char *const paths[] = {PAGES, PAGES, PAGES, INDEX, INDEX, LABEL};
    uint64_t state = _i;
    uint64_t page_count = fill_disk();
    uint64_t lost_pages = 0;

    for (unsigned round = 0; round < 2 * DAMAGE_KINDS; round++) {
        bool while_running = next_random(&state) % 3 == 0;
        if (!while_running)
            stop();
        for (unsigned blows = 1 + next_random(&state) % 3; blows > 0; blows--)
            damage(paths[next_random(&state) % COUNT_OF(paths)], round % DAMAGE_KINDS, &state);
        if (!while_running)
            restart();
        lost_pages += page_count - fetch_all();
        require(count_log_lines("") <= 1);
        for (size_t i = 0; i < COUNT_OF(files); i++)
            save(&files[i]);
    }
    ck_assert_uint_gt(lost_pages, 0);
    restart();
    ck_assert_uint_le(disk_usage(), config.disk_bytes);
    for (size_t i = 0; i < COUNT_OF(files); i++) {
        fetch(&files[i]);
        save(&files[i]);
        ck_assert_uint_eq(fetch(&files[i]), files[i].page_count);
    }
}

/* Past the summary's own checksum, which random damage never gets. */
START_TEST(a_summary_of_well_formed_nonsense_does_no_harm)
{
    uint64_t state = _i;
    uint64_t page_count = fill_disk();
    stop();
    struct summary summary;
    int fd = open(INDEX, O_RDWR | O_CLOEXEC);
    require(pread(fd, &summary, sizeof(summary), 0) == sizeof(summary));
    for (unsigned change = 0; change < 100; change++) {
        struct summary_record *record = &summary.records[next_random(&state) % MAX_SEGMENT_PAGES];
        if (change % 2)
            *record = summary.records[next_random(&state) % MAX_SEGMENT_PAGES];
        else
            ((uint8_t *)record)[next_random(&state) % sizeof(*record)] = next_random(&state);
    }
    summary.checksum = htole64(XXH3_64bits(summary.records, sizeof(summary.records)));
    require(pwrite(fd, &summary, sizeof(summary), 0) == sizeof(summary));
    close(fd);

    restart();
    uint64_t found_count = fetch_all();
    ck_assert(found_count > page_count - MAX_SEGMENT_PAGES && found_count < page_count);
    tiers_forget(tiers, &files[0].name);
    ck_assert_uint_eq(fetch(&files[0]), 0);
    struct test_file flood = imagine("flood", 4 * MIB);
    save(&flood);
}

static _Noreturn void write_until_killed(int ready_fd)
{
    restart();
    struct test_file file = imagine("file", 8 * MIB);
    save_pages(&file, 0, 2 * MIB / PAGE);
    drain();
    close(ready_fd);
    for (;;)
        save_pages(&file, 0, file.page_count);
}

START_TEST(a_kill_at_any_point_means_misses_at_worst)
{
    uint64_t state = 1;
    uint64_t found_count = 0;
    config.disk_bytes = 6 * MIB;
    for (unsigned round = 0; round < 6; round++) {
        int ready[2];
        char nothing;
        require(pipe(ready) == 0);
        pid_t writer = fork();
        if (writer == 0)
            write_until_killed(ready[1]);
        close(ready[1]);
        require(read(ready[0], &nothing, 1) == 0);
        close(ready[0]);
        clock_sleep(next_random(&state) % (20 * MILLISECOND_NS));
        require(kill(writer, SIGKILL) == 0 && waitpid(writer, NULL, 0) == writer);

        restart();
        struct test_file file = imagine("file", 8 * MIB);
        found_count += fetch(&file);
        require(count_log_lines("") <= 1);
        stop();
    }
    ck_assert_uint_gt(found_count, 0);
}

TCase *damage_tests(void)
{
    const char *seeds = getenv("CREMA_DAMAGE_SEEDS");
    int seed_count = seeds ? (int)strtol(seeds, NULL, 10) : 3;
    TCase *topic = make_topic("damage");
    tcase_add_loop_test(topic, one_flipped_bit_costs_what_its_checksum_covers_and_one_log_line, 0,
                        3);
    tcase_add_loop_test(topic, any_damage_means_misses_and_then_heals, 0, seed_count);
    tcase_add_loop_test(topic, a_summary_of_well_formed_nonsense_does_no_harm, 0, seed_count);
    tcase_add_test(topic, a_kill_at_any_point_means_misses_at_worst);
    return topic;
}
