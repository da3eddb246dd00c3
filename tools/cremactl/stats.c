/* stats, reset and resize. */
#include <errno.h>
#include <string.h>

#include "base/steering.h"
#include "base/units.h"
#include "commands.h"
#include "console.h"
#include "figures.h"
#include "format.h"

#define COUNT_AT(key) NUMBER(figure(figures, key))
#define SIZE_AT(key) SIZE(figure(figures, key))
#define MICROSECONDS_AT(key) TIME(figure(figures, key) * MICROSECOND_NS)
#define LINE(label, format, ...) printf("%-12s" format "\n", label, __VA_ARGS__)

static void print_hits(const json_t *figures, const char *label, const char *hits_key,
                       const char *misses_key)
{
    uint64_t hits = figure(figures, hits_key);
    uint64_t misses = figure(figures, misses_key);

    LINE(label, "%s  (%s hits, %s misses)", PERCENT(hits, hits + misses), NUMBER(hits),
         NUMBER(misses));
}

static void print_use(const json_t *figures, const char *label, const char *used_key,
                      const char *capacity_key)
{
    LINE(label, "%s of %s used (%s)", SIZE_AT(used_key), SIZE_AT(capacity_key),
         PERCENT(figure(figures, used_key), figure(figures, capacity_key)));
}

static void print_memory(const json_t *figures)
{
    print_use(figures, "Memory", "resident_bytes", "capacity_bytes");
    LINE("  segments", "window %s, probation %s, protected %s", SIZE_AT("window_bytes"),
         SIZE_AT("probation_bytes"), SIZE_AT("protected_bytes"));
    LINE("  set aside", "%s pinned, %s lent to the kernel", SIZE_AT("pinned_bytes"),
         SIZE_AT("kernel_bytes"));
    LINE("  pages out", "%s evicted, %s rejected, %s expired, %s invalidated",
         COUNT_AT("evictions"), COUNT_AT("rejections"), COUNT_AT("expirations"),
         COUNT_AT("invalidations"));
    print_use(figures, "Metadata", "meta_bytes", "meta_capacity_bytes");
    print_hits(figures, "  hit ratio", "meta_hits", "meta_misses");
}

static void print_tiers(const json_t *figures)
{
    if (figure(figures, "disk_capacity_bytes") > 0) {
        print_use(figures, "Disk tier", "disk_resident_bytes", "disk_capacity_bytes");
        print_hits(figures, "  hit ratio", "disk_hits", "disk_misses");
        LINE("  traffic", "%s read, %s written, %s errors", SIZE_AT("disk_read_bytes"),
             SIZE_AT("disk_write_bytes"), COUNT_AT("disk_errors"));
    }
    if (figure(figures, "shared_servers") > 0) {
        LINE("Shared tier", "%s of %s servers up", COUNT_AT("shared_servers_up"),
             COUNT_AT("shared_servers"));
        print_hits(figures, "  hit ratio", "shared_hits", "shared_misses");
        LINE("  traffic", "%s read, %s written, %s errors", SIZE_AT("shared_read_bytes"),
             SIZE_AT("shared_write_bytes"), COUNT_AT("shared_errors"));
    }
}

static void print_backing(const json_t *figures)
{
    LINE("Backing", "%s, read through %s", figure_word(figures, "backing_state"),
         figure_word(figures, "io_engine"));
    LINE("  reads", "%s in %s calls, %s failed", SIZE_AT("backing_read_bytes"),
         COUNT_AT("backing_reads"), COUNT_AT("backing_read_errors"));
    if (figure(figures, "backing_reads") > 0)
        LINE("  latency", "mean %s, median %s, 99%% within %s",
             MICROSECONDS_AT("load_penalty_avg_us"), MICROSECONDS_AT("load_penalty_p50_us"),
             MICROSECONDS_AT("load_penalty_p99_us"));
    LINE("  ahead", "%s used, %s wasted", SIZE_AT("readahead_used_bytes"),
         SIZE_AT("readahead_wasted_bytes"));
    LINE("  writes", "%s in %s calls, %s failed", SIZE_AT("backing_write_bytes"),
         COUNT_AT("backing_writes"), COUNT_AT("backing_write_errors"));
    LINE("  changes", "%s found made from outside", COUNT_AT("outside_changes"));
}

static void print_for_people(const struct mount *mount, const json_t *figures)
{
    print_inert(mount->top, stdout);
    fputs(" caches ", stdout);
    print_inert(mount->backing, stdout);
    printf("\nCounted for %s; up for %s.\n\n", TIME(figure(figures, "counted_seconds") * SECOND_NS),
           TIME(figure(figures, "uptime_seconds") * SECOND_NS));

    print_hits(figures, "Hit ratio", "hits", "misses");
    if (figures_miss_kernel_hits(figures))
        LINE("", "%s", "or more: hits in the kernel's cache cannot be counted");
    print_memory(figures);
    print_tiers(figures);
    print_backing(figures);
}

bool run_stats(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    json_t *figures;

    if (!mount)
        return false;
    int error = figures_read(mount, &figures);
    if (error)
        return mount_complain(mount, error);
    if (request->wants_json) {
        json_dumpf(figures, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(6));
        putchar('\n');
    } else {
        print_for_people(mount, figures);
    }
    json_decref(figures);
    return true;
}

bool run_reset(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    if (!mount)
        return false;
    int error = mount_steer(mount, STEER_RESET, NULL);
    if (error)
        return mount_complain(mount, error);
    if (!request->is_quiet)
        puts("Counting from zero.");
    return true;
}

bool run_resize(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    uint64_t size_bytes = request->size_bytes;
    json_t *figures = NULL;

    if (!mount)
        return false;
    int error = figures_read(mount, &figures);
    if (!error)
        error = mount_steer(mount, STEER_RESIZE, &size_bytes);
    if (error == -ENOSPC)
        complain("cannot resize to %s: %s is pinned and %s lent to the kernel; unpin or close "
                 "files first",
                 SIZE(size_bytes), SIZE_AT("pinned_bytes"), SIZE_AT("kernel_bytes"));
    else if (error)
        mount_complain(mount, error);
    else if (!request->is_quiet)
        printf("The budget is now %s; it was %s.\n", SIZE(size_bytes), SIZE_AT("capacity_bytes"));
    json_decref(figures);
    return !error;
}
