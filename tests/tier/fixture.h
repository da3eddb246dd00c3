/*
 * Each test runs in a process and a scratch folder of its own, with a backing in "backing". A
 * file's bytes follow from its seed, and every page that a fetch finds is checked against them.
 */
#ifndef CREMAFS_TESTS_TIER_FIXTURE_H
#define CREMAFS_TESTS_TIER_FIXTURE_H

#include <check.h>
#include <errno.h>

#include "base/clock.h"
#include "daemon/scratch.h"
#include "tier/tiers.h"

#define PAGE (4 * KIB)
#define PATIENCE_NS (20 * SECOND_NS)

/* As ck_assert, which makes a system call even when it passes. For loops and threads. */
#define require(condition) ((condition) ? (void)0 : ck_abort_msg("Not true: %s", #condition))
#define await(condition)                                                 \
    for (uint64_t until_ns = clock_now_ns() + PATIENCE_NS; !(condition); \
         clock_sleep(5 * MILLISECOND_NS))                                \
    require(clock_now_ns() < until_ns && #condition)

struct test_file {
    const char *path;
    uint64_t seed, page_count;
    uint64_t loaded_wall_ns; /* given with its pages */
    uint64_t oldest_wall_ns; /* asked of them */
    struct status status;
    struct tier_name name;
};

extern struct backing *backing;
extern struct tiers_config config; /* at first, a disk tier of 16 MiB in "disk" */
extern struct tiers *tiers;

/* While set, the disk tier's writes wait, or fail with this errno. */
extern atomic_bool writes_stall;
extern atomic_int writes_fail;

TCase *make_topic(const char *name);
TCase *admission_tests(void);
TCase *damage_tests(void);
TCase *disk_tests(void);
TCase *folder_tests(void);
TCase *name_tests(void);
TCase *server_tests(void);
TCase *shared_tests(void);

/* Creates `tiers` from `config`, after destroying the last. */
void restart(void);
void stop(void);
void drain(void);
/* Creating must fail, and log one line that holds `words`. */
void assert_refused(const char *words);
struct tier_stats stats_of(enum tier_kind kind);
unsigned count_log_lines(const char *words);

uint64_t next_random(uint64_t *state);
/* A file that has a name, and is nowhere in the backing. */
struct test_file imagine(const char *path, uint64_t bytes);
/* A file in the backing, of the right size and with none of its bytes. */
struct test_file create(const char *path, uint64_t bytes);
void rename_after_status(struct test_file *file);
void make_page(const struct test_file *file, uint64_t page, char *data);

void offer_page(const struct test_file *file, uint64_t page);
void save_pages(const struct test_file *file, uint64_t first_page, uint64_t end_page);
void save(const struct test_file *file);
/* Returns once a backing read of this size may go on. */
void throttle(uint64_t bytes);
/* Both return how many were found. `pages` may be NULL. */
unsigned fetch_run(const struct test_file *file, uint64_t first_page, unsigned page_count,
                   struct tier_page *pages);
uint64_t fetch(const struct test_file *file);
/* Reads a file as a small memory would, offering each page afterwards. Returns the hits. */
uint64_t read_through(const struct test_file *file);

/* Bytes that the folder "disk" takes. */
uint64_t disk_usage(void);

#endif
