#include "fixture.h"

#include <fcntl.h>
#include <glob.h>
#include <semaphore.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    MAX_LOG_LINES = 64,
    RUN_PAGES = 64
};

struct backing *backing;
struct tiers_config config;
struct tiers *tiers;
atomic_bool writes_stall;
atomic_int writes_fail;

static pthread_mutex_t log_lock = PTHREAD_MUTEX_INITIALIZER;
static char log_lines[MAX_LOG_LINES][512];
static unsigned log_line_count;

/* The linker routes these two through here. */
typedef ssize_t pwrite_fn(int fd, const void *data, size_t bytes, off_t offset);
pwrite_fn __real_pwrite64, __wrap_pwrite64;
void __wrap_log_at(int priority, const char *format, ...) __attribute__((format(printf, 2, 3)));

ssize_t __wrap_pwrite64(int fd, const void *data, size_t bytes, off_t offset)
{
    while (writes_stall)
        clock_sleep(MILLISECOND_NS);
    errno = writes_fail;
    return errno ? -1 : __real_pwrite64(fd, data, bytes, offset);
}

void __wrap_log_at(int priority, const char *format, ...)
{
    (void)priority;
    va_list arguments;
    va_start(arguments, format);
    pthread_mutex_lock(&log_lock);
    require(log_line_count < MAX_LOG_LINES);
    vsnprintf(log_lines[log_line_count++], sizeof(log_lines[0]), format, arguments);
    pthread_mutex_unlock(&log_lock);
    va_end(arguments);
}

unsigned count_log_lines(const char *words)
{
    unsigned found = 0;
    pthread_mutex_lock(&log_lock);
    for (unsigned line = 0; line < log_line_count; line++)
        found += strstr(log_lines[line], words) != NULL;
    pthread_mutex_unlock(&log_lock);
    return found;
}

static void set_up(void)
{
    scratch_enter();
    require(mkdir("backing", 0755) == 0 && backing_open("backing", &backing) == 0);
    config = (struct tiers_config){
        .disk_path = "disk", .disk_bytes = 16 * MIB, .page_bytes = PAGE, .engine = ENGINE_THREADS};
}

static void tear_down(void)
{
    writes_stall = false;
    stop();
    backing_close(backing);
    scratch_remove();
}

TCase *make_topic(const char *name)
{
    TCase *topic = tcase_create(name);
    tcase_add_checked_fixture(topic, set_up, tear_down);
    return topic;
}

void stop(void)
{
    tiers_destroy(tiers);
    tiers = NULL;
}

void restart(void)
{
    stop();
    log_line_count = 0;
    ck_assert_msg(tiers_create(&config, backing, &tiers) == 0, "%s", log_lines[0]);
}

void drain(void)
{
    require(tiers_drain(tiers, clock_now_ns() + PATIENCE_NS));
}

void assert_refused(const char *words)
{
    struct tiers *refused;
    log_line_count = 0;
    ck_assert_int_lt(tiers_create(&config, backing, &refused), 0);
    ck_assert_ptr_null(refused);
    ck_assert_uint_eq(count_log_lines(""), 1);
    ck_assert_msg(count_log_lines(words), "'%s' lacks '%s'", log_lines[0], words);
}

struct tier_stats stats_of(enum tier_kind kind)
{
    struct tier_stats stats;
    tiers_get_stats(tiers, kind, &stats);
    return stats;
}

uint64_t next_random(uint64_t *state)
{
    *state = *state * 6364136223846793005 + 1442695040888963407;
    return *state >> 24;
}

void rename_after_status(struct test_file *file)
{
    tiers_name(tiers, file->path, strlen(file->path) + 1, &file->status, &file->name);
    file->page_count = (file->name.file_bytes + config.page_bytes - 1) / config.page_bytes;
}

struct test_file imagine(const char *path, uint64_t bytes)
{
    struct test_file file = {.path = path,
                             .loaded_wall_ns = clock_wall_ns(),
                             .status = {.stat.st_size = (off_t)bytes, .traits = backing->traits}};
    for (const char *letter = path; *letter; letter++)
        file.seed = next_random(&file.seed) + *letter;
    rename_after_status(&file);
    return file;
}

struct test_file create(const char *path, uint64_t bytes)
{
    struct test_file file = imagine(path, bytes);
    int fd = openat(backing->top->fd, path, O_WRONLY | O_CREAT | O_CLOEXEC, 0644);
    require(ftruncate(fd, (off_t)bytes) == 0 && backing_stat(backing, fd, &file.status) == 0);
    close(fd);
    rename_after_status(&file);
    file.loaded_wall_ns =
        status_changed_wall_ns(&file.status) + status_granularity_ns(&file.status);
    return file;
}

static size_t bytes_of(const struct test_file *file, uint64_t page)
{
    return min_u64(config.page_bytes, file->name.file_bytes - page * config.page_bytes);
}

/* Doubling a short pattern is cheap under a sanitizer, and its odd length tells offsets apart. */
void make_page(const struct test_file *file, uint64_t page, char *data)
{
    uint64_t state = file->seed ^ page << 32;
    const uint64_t pattern[] = {next_random(&state), ~next_random(&state), state};
    size_t bytes = bytes_of(file, page);
    size_t made = min_u64(sizeof(pattern) - 1, bytes);
    memcpy(data, pattern, made);
    for (; made < bytes; made *= 2)
        memcpy(data + made, data, min_u64(made, bytes - made));
    memset(data + bytes, 0, config.page_bytes - bytes);
}

static void store_page(const struct test_file *file, uint64_t page, bool is_saved)
{
    char *data = malloc(config.page_bytes);
    make_page(file, page, data);
    struct tier_offer offer = {&file->name, page, data, file->loaded_wall_ns};
    if (is_saved)
        require(tiers_save(tiers, &offer, clock_now_ns() + PATIENCE_NS));
    else
        tiers_offer(tiers, &offer);
    free(data);
}

void offer_page(const struct test_file *file, uint64_t page)
{
    store_page(file, page, false);
}

void save_pages(const struct test_file *file, uint64_t first_page, uint64_t end_page)
{
    for (uint64_t page = first_page; page < end_page; page++)
        store_page(file, page, true);
}

void save(const struct test_file *file)
{
    save_pages(file, 0, file->page_count);
    drain();
}

struct waited_throttle {
    struct tier_throttle throttle;
    sem_t ended;
};

static void end_throttle(struct tier_throttle *ended)
{
    sem_post(&container_of(ended, struct waited_throttle, throttle)->ended);
}

void throttle(uint64_t bytes)
{
    struct waited_throttle waited = {.throttle = {.bytes = bytes, .done = end_throttle}};
    sem_init(&waited.ended, 0, 0);
    if (tiers_throttle(tiers, &waited.throttle))
        while (sem_wait(&waited.ended) < 0)
            continue;
    sem_destroy(&waited.ended);
}

struct waited_fetch {
    struct tier_fetch fetch;
    sem_t ended;
};

static void end_fetch(struct tier_fetch *ended)
{
    sem_post(&container_of(ended, struct waited_fetch, fetch)->ended);
}

static unsigned check_pages(const struct test_file *file, const struct tier_fetch *ended)
{
    char *expected = malloc(config.page_bytes);
    unsigned found_count = 0;
    for (unsigned place = 0; place < ended->page_count; place++) {
        const struct tier_page *page = &ended->pages[place];
        /* Found or not, a page must still be zero past the end of its file. */
        size_t from = page->is_found ? 0 : bytes_of(file, ended->first_page + place);
        make_page(file, ended->first_page + place, expected);
        require(memcmp(page->data + from, expected + from, config.page_bytes - from) == 0);
        found_count += page->is_found;
    }
    free(expected);
    return found_count;
}

unsigned fetch_run(const struct test_file *file, uint64_t first_page, unsigned page_count,
                   struct tier_page *pages)
{
    struct tier_page own_pages[TIER_MAX_RUN_PAGES];
    struct waited_fetch waited = {.fetch = {.name = file->name,
                                            .first_page = first_page,
                                            .page_count = page_count,
                                            .pages = pages ? pages : own_pages,
                                            .oldest_wall_ns = file->oldest_wall_ns,
                                            .done = end_fetch}};
    char *memory = aligned_alloc(PAGE, page_count * config.page_bytes);
    memset(memory, 0, page_count * config.page_bytes);
    for (unsigned place = 0; place < page_count; place++)
        waited.fetch.pages[place].data = memory + place * config.page_bytes;

    sem_init(&waited.ended, 0, 0);
    if (tiers_fetch(tiers, &waited.fetch))
        while (sem_wait(&waited.ended) < 0)
            continue;
    sem_destroy(&waited.ended);
    require(check_pages(file, &waited.fetch) == waited.fetch.found_count);
    free(memory);
    return waited.fetch.found_count;
}

static uint64_t fetch_in_runs(const struct test_file *file, unsigned run_pages, bool offers)
{
    uint64_t found_count = 0;
    for (uint64_t first = 0; first < file->page_count; first += run_pages) {
        unsigned page_count = min_u64(run_pages, file->page_count - first);
        found_count += fetch_run(file, first, page_count, NULL);
        for (unsigned place = 0; offers && place < page_count; place++)
            offer_page(file, first + place);
    }
    return found_count;
}

uint64_t fetch(const struct test_file *file)
{
    return fetch_in_runs(file, MIB / config.page_bytes + 1, false);
}

uint64_t read_through(const struct test_file *file)
{
    uint64_t found_count = fetch_in_runs(file, RUN_PAGES, true);
    drain();
    return found_count;
}

uint64_t disk_usage(void)
{
    glob_t found;
    uint64_t bytes = 0;
    require(glob("disk{,/*}", GLOB_BRACE, NULL, &found) == 0);
    for (size_t i = 0; i < found.gl_pathc; i++) {
        struct stat status;
        require(stat(found.gl_pathv[i], &status) == 0);
        bytes += max_u64(status.st_size, status.st_blocks * 512);
    }
    globfree(&found);
    return bytes;
}
