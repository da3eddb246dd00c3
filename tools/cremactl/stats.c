/* stats, reset and resize. */
#include <errno.h>
#include <string.h>

#include "base/ioctls.h"
#include "base/units.h"
#include "commands.h"
#include "console.h"
#include "format.h"
#include "metrics.h"

#define COUNT_AT(key) NUMBER(metric(metrics, key))
#define SIZE_AT(key) SIZE(metric(metrics, key))
#define MICROSECONDS_AT(key) TIME(metric(metrics, key) * MICROSECOND_NS)
#define LINE(label, format, ...) printf("%-12s" format "\n", label, __VA_ARGS__)

static void print_hits(const json_t *metrics, const char *label, const char *hits_key,
                       const char *misses_key)
{
    uint64_t hits = metric(metrics, hits_key);
    uint64_t misses = metric(metrics, misses_key);

    LINE(label, "%s  (%s hits, %s misses)", PERCENT(hits, hits + misses), NUMBER(hits),
         NUMBER(misses));
}

static void print_hit_ratio(const json_t *metrics)
{
    uint64_t hits = metrics_all_hits(metrics);
    const char *caveat = metrics_hits_caveat(metrics);

    if (*caveat)
        LINE("Hit ratio", "%s%s, with the hits in the kernel's cache",
             PERCENT(hits, hits + metric(metrics, "misses")), caveat);
    print_hits(metrics, *caveat ? "  counted" : "Hit ratio", "hits", "misses");
}

static void print_use(const json_t *metrics, const char *label, uint64_t used_bytes,
                      const char *capacity_key)
{
    LINE(label, "%s of %s used (%s)", SIZE(used_bytes), SIZE_AT(capacity_key),
         PERCENT(used_bytes, metric(metrics, capacity_key)));
}

static void print_memory(const json_t *metrics)
{
    print_use(metrics, "Memory", metric(metrics, "resident_bytes"), "capacity_bytes");
    LINE("  segments", "window %s, probation %s, protected %s", SIZE_AT("window_bytes"),
         SIZE_AT("probation_bytes"), SIZE_AT("protected_bytes"));
    LINE("  set aside", "%s pinned, %s lent to the kernel", SIZE_AT("pinned_bytes"),
         SIZE_AT("kernel_bytes"));
    LINE("  pages out", "%s evicted, %s rejected, %s expired, %s invalidated",
         COUNT_AT("evictions"), COUNT_AT("rejections"), COUNT_AT("expirations"),
         COUNT_AT("invalidations"));
    print_use(metrics, "Metadata", metric(metrics, "meta_bytes"), "meta_capacity_bytes");
    print_hits(metrics, "  hit ratio", "meta_hits", "meta_misses");
}

static void print_tiers(const json_t *metrics)
{
    if (metric(metrics, "disk_capacity_bytes") > 0) {
        print_use(metrics, "Disk tier", metric(metrics, "disk_resident_bytes"),
                  "disk_capacity_bytes");
        print_hits(metrics, "  hit ratio", "disk_hits", "disk_misses");
        LINE("  traffic", "%s read, %s written, %s errors", SIZE_AT("disk_read_bytes"),
             SIZE_AT("disk_write_bytes"), COUNT_AT("disk_errors"));
    }
    if (metric(metrics, "shared_servers") > 0) {
        LINE("Shared tier", "%s of %s servers up", COUNT_AT("shared_servers_up"),
             COUNT_AT("shared_servers"));
        print_hits(metrics, "  hit ratio", "shared_hits", "shared_misses");
        LINE("  traffic", "%s read, %s written, %s errors", SIZE_AT("shared_read_bytes"),
             SIZE_AT("shared_write_bytes"), COUNT_AT("shared_errors"));
    }
}

static void print_backing(const json_t *metrics)
{
    LINE("Backing", "%s, read through %s", metric_word(metrics, "backing_state"),
         metric_word(metrics, "io_engine"));
    LINE("  reads", "%s in %s calls, %s failed", SIZE_AT("backing_read_bytes"),
         COUNT_AT("backing_reads"), COUNT_AT("backing_read_errors"));
    if (metric(metrics, "backing_reads") > 0)
        LINE("  latency", "mean %s, median %s, 99%% within %s",
             MICROSECONDS_AT("load_penalty_avg_us"), MICROSECONDS_AT("load_penalty_p50_us"),
             MICROSECONDS_AT("load_penalty_p99_us"));
    LINE("  ahead", "%s used, %s not yet, %s wasted", SIZE_AT("readahead_used_bytes"),
         SIZE_AT("readahead_unused_bytes"), SIZE_AT("readahead_wasted_bytes"));
    LINE("  writes", "%s in %s calls, %s failed", SIZE_AT("backing_write_bytes"),
         COUNT_AT("backing_writes"), COUNT_AT("backing_write_errors"));
    LINE("  changes", "%s found made from outside", COUNT_AT("outside_changes"));
}

static void print_for_people(const struct mount *mount, const json_t *metrics)
{
    print_escaped(mount->top, stdout);
    fputs(" caches ", stdout);
    print_escaped(mount->backing, stdout);
    printf("\nCounted for %s; up for %s.\n\n", TIME(metric(metrics, "counted_seconds") * SECOND_NS),
           TIME(metric(metrics, "uptime_seconds") * SECOND_NS));

    print_hit_ratio(metrics);
    print_memory(metrics);
    print_tiers(metrics);
    print_backing(metrics);
}

bool run_stats(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    json_t *metrics;

    if (!mount)
        return false;
    int error = metrics_read(mount, &metrics);
    if (error)
        return mount_complain(mount, error);
    if (request->wants_json) {
        json_dumpf(metrics, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(6));
        putchar('\n');
    } else {
        print_for_people(mount, metrics);
    }
    json_decref(metrics);
    return true;
}

bool run_reset(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    if (!mount)
        return false;
    int error = mount_ioctl(mount, CONTROL_RESET, NULL);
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
    json_t *metrics = NULL;

    if (!mount)
        return false;
    int error = metrics_read(mount, &metrics);
    if (!error)
        error = mount_ioctl(mount, CONTROL_RESIZE, &size_bytes);
    if (error == -ENOSPC)
        complain("cannot resize to %s: %s is pinned; unpin files first", SIZE(size_bytes),
                 SIZE_AT("pinned_bytes"));
    else if (error)
        mount_complain(mount, error);
    else if (!request->is_quiet)
        printf("The budget is now %s; it was %s.\n", SIZE(size_bytes), SIZE_AT("capacity_bytes"));
    json_decref(metrics);
    return !error;
}
