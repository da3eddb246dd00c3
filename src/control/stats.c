/*
 * The one table from which the files stats, stats.json and metrics all come. Scripts rely on the
 * keys: add some, and never change one.
 *
 * Nothing that counts is ever set back. A reset keeps a sample, and totals are shown less that.
 */
#include <unistd.h>

#include "control/control.h"

/* clang-format off */
#define TOTAL(key, value, help)     {key, METRIC_TOTAL, {.number = (value)}, help}
#define LEVEL(key, value, help)     {key, METRIC_LEVEL, {.number = (value)}, help}
#define FRACTION(key, value, help)  {key, METRIC_FRACTION, {.fraction = (value)}, help}
#define WORD(key, value, help)      {key, METRIC_WORD, {.word = (value)}, help}
#define DIGEST(key, value, help)    {key, METRIC_DIGEST, {.number = (value)}, help}
#define LATENCIES(key, value, help) {key, METRIC_LATENCIES, {.latencies_ns = (value)}, help}
/* clang-format on */

#define GROWTH(field) (now->field - base->field)
#define COUNTED(counter) GROWTH(totals[counter])

static double share(uint64_t part, uint64_t rest)
{
    return part ? (double)part / (double)(part + rest) : 0;
}

static void print_table(struct control *control, const struct stats_sample *now,
                        const struct stats_sample *base, enum stats_format format, FILE *stream)
{
    const struct store_stats *store = &now->store;
    uint64_t page = store_config(control->store)->page_bytes;
    struct histogram load;

    histogram_subtract(&load, &now->load_ns, &base->load_ns);
    /* clang-format off */
    const struct metric metrics[] = {
        FRACTION("hit_ratio_estimate",
                 share(COUNTED(COUNT_HITS) + COUNTED(COUNT_KERNEL_HITS), COUNTED(COUNT_MISSES)),
                 "The hit ratio of all reads, with an estimate of those that the kernel answered"),
        TOTAL("kernel_hits_estimate", COUNTED(COUNT_KERNEL_HITS),
              "Pages that reads found in the kernel's cache, estimated by sampling"),
        TOTAL("hits", COUNTED(COUNT_HITS),
              "Pages that reads asked for and found in the cache"),
        TOTAL("misses", COUNTED(COUNT_MISSES),
              "Pages that reads asked for and did not find in the cache"),
        TOTAL("read_bytes", COUNTED(COUNT_READ_BYTES),
              "Bytes that reads asked for, within their files"),
        FRACTION("hit_ratio", share(COUNTED(COUNT_HITS), COUNTED(COUNT_MISSES)),
                 "Hits over hits and misses, since the mount started"),
        /* A handle from before a reset can still be hiding hits. */
        WORD("hit_ratio_kind", now->totals[COUNT_KERNEL_OPENS] ? "lower_bound" : "exact",
             "Whether the kernel's cache may have answered reads, which cannot be counted"),

        TOTAL("backing_reads", COUNTED(COUNT_BACKING_READS),
              "Read calls made to the backing"),
        TOTAL("backing_read_bytes", COUNTED(COUNT_BACKING_READ_BYTES),
              "Bytes read from the backing"),
        TOTAL("backing_read_errors", COUNTED(COUNT_BACKING_READ_ERRORS),
              "Reads of the backing that failed"),
        TOTAL("backing_writes", COUNTED(COUNT_BACKING_WRITES),
              "Write calls made to the backing"),
        TOTAL("backing_write_bytes", COUNTED(COUNT_BACKING_WRITE_BYTES),
              "Bytes written to the backing"),
        TOTAL("backing_write_errors", COUNTED(COUNT_BACKING_WRITE_ERRORS),
              "Writes to the backing that failed"),
        DIGEST("load_penalty_avg_us", histogram_mean(&load) / MICROSECOND_NS,
               "Mean time of a read of the backing"),
        DIGEST("load_penalty_p50_us", histogram_percentile(&load, 50) / MICROSECOND_NS,
               "Its median"),
        DIGEST("load_penalty_p90_us", histogram_percentile(&load, 90) / MICROSECOND_NS,
               "Its 90th percentile"),
        DIGEST("load_penalty_p99_us", histogram_percentile(&load, 99) / MICROSECOND_NS,
               "Its 99th percentile"),
        LATENCIES("backing_read_duration_seconds", &now->load_ns,
                  "Time that reads of the backing took"),
        LATENCIES("backing_write_duration_seconds", &now->write_ns,
                  "Time that writes to the backing took"),

        LEVEL("resident_bytes", store->resident_bytes,
              "File data in the daemon's memory"),
        LEVEL("capacity_bytes", store->capacity_bytes,
              "The budget for file data"),
        LEVEL("pinned_bytes", store->pinned_bytes,
              "Budget reserved for pinned files"),
        LEVEL("kernel_bytes", store->lent_bytes,
              "Memory lent for the kernel's copy of hot files"),
        LEVEL("kernel_moved_bytes", 0,
              "Always 0: the daemon keeps each page that the kernel has a copy of"),
        TOTAL("kernel_lost_bytes", 0,
              "Always 0: nothing is lost with the kernel's copy"),
        TOTAL("kernel_opens", COUNTED(COUNT_KERNEL_OPENS),
              "Opens served through the kernel's cache"),
        LEVEL("window_bytes", store->cache.window_weight * page,
              "The segment that new pages enter"),
        LEVEL("probation_bytes", store->cache.probation_weight * page,
              "The segment of pages that were admitted"),
        LEVEL("protected_bytes", store->cache.protected_weight * page,
              "The segment of pages that were used again after admission"),
        TOTAL("evictions", GROWTH(store.cache.evictions),
              "Pages that left the main space to make room"),
        TOTAL("rejections", GROWTH(store.cache.rejections),
              "New pages that lost at admission"),
        TOTAL("expirations", GROWTH(store.cache.expirations),
              "Pages that expired"),
        TOTAL("invalidations", GROWTH(store.cache.invalidations),
              "Pages dropped because their file changed or went"),
        LEVEL("readahead_bytes", store->readahead_bytes,
              "Data read ahead that waits for its reader"),
        LEVEL("readahead_unused_bytes", store->unused_bytes,
              "Data fetched ahead that has arrived, and that no program has read yet"),
        TOTAL("readahead_used_bytes", COUNTED(COUNT_READAHEAD_USED) * page,
              "Data read ahead and then asked for"),
        TOTAL("readahead_wasted_bytes", COUNTED(COUNT_READAHEAD_WASTED) * page,
              "Data read ahead and then dropped"),
        TOTAL("prefetch_files", COUNTED(COUNT_PREFETCHED_FILES),
              "Small files fetched before any program opened them"),
        TOTAL("prefetch_wasted_files", COUNTED(COUNT_PREFETCH_WASTED_FILES),
              "Those that were dropped unread"),
        TOTAL("prefetch_used_bytes", COUNTED(COUNT_PREFETCH_USED) * page,
              "Their data that was then asked for"),
        TOTAL("prefetch_wasted_bytes", COUNTED(COUNT_PREFETCH_WASTED) * page,
              "Their data that was dropped unread"),
        TOTAL("prefetch_listings", COUNTED(COUNT_STATAHEAD_LISTINGS),
              "Folders listed although no program had asked"),
        TOTAL("prefetch_names", COUNTED(COUNT_STATAHEAD_NAMES),
              "Names looked up before any program had asked"),
        TOTAL("prefetch_used_names", COUNTED(COUNT_STATAHEAD_USED),
              "Those that a program asked for in time"),

        TOTAL("disk_hits", GROWTH(store.tiers[TIER_DISK].hits),
              "Pages that memory lacked and the disk tier gave"),
        TOTAL("disk_misses", GROWTH(store.tiers[TIER_DISK].misses),
              "Pages that the disk tier was asked for and did not give"),
        TOTAL("disk_read_bytes", GROWTH(store.tiers[TIER_DISK].read_bytes),
              "Bytes that the disk tier gave"),
        TOTAL("disk_write_bytes", GROWTH(store.tiers[TIER_DISK].write_bytes),
              "Bytes stored in the disk tier"),
        TOTAL("disk_drops", GROWTH(store.tiers[TIER_DISK].drops),
              "Pages not stored because the disk tier was behind or out of order"),
        TOTAL("disk_errors", GROWTH(store.tiers[TIER_DISK].errors),
              "Failed calls to the disk tier, and its damaged pages"),
        TOTAL("disk_rejections", GROWTH(store.tiers[TIER_DISK].rejections),
              "Pages that lost at the disk's admission"),
        TOTAL("disk_evictions", GROWTH(store.tiers[TIER_DISK].evictions),
              "Pages that left the disk to make room"),
        TOTAL("disk_timeouts", GROWTH(store.tiers[TIER_DISK].timeouts),
              "Reads of the disk tier that were given up for the backing"),
        LEVEL("disk_set_aside", store->tiers[TIER_DISK].is_set_aside,
              "1 while the disk tier is not used because it does not answer"),
        LEVEL("disk_resident_bytes", store->tiers[TIER_DISK].resident_bytes,
              "File data on the disk"),
        LEVEL("disk_capacity_bytes", store->tiers[TIER_DISK].capacity_bytes,
              "The budget of the disk tier"),
        LEVEL("disk_index_bytes", store->tiers[TIER_DISK].index_bytes,
              "Most memory that the disk's index can take"),

        TOTAL("shared_hits", GROWTH(store.tiers[TIER_SHARED].hits),
              "Pages that memory lacked and the shared tier gave"),
        TOTAL("shared_misses", GROWTH(store.tiers[TIER_SHARED].misses),
              "Pages that the shared tier was asked for and did not give"),
        TOTAL("shared_read_bytes", GROWTH(store.tiers[TIER_SHARED].read_bytes),
              "Bytes that the shared tier gave"),
        TOTAL("shared_write_bytes", GROWTH(store.tiers[TIER_SHARED].write_bytes),
              "Bytes stored in the shared tier"),
        TOTAL("shared_drops", GROWTH(store.tiers[TIER_SHARED].drops),
              "Pages not stored because the shared tier was behind or out of order"),
        TOTAL("shared_errors", GROWTH(store.tiers[TIER_SHARED].errors),
              "Failed calls to the shared tier, and its damaged pages"),
        TOTAL("shared_rejections", GROWTH(store.tiers[TIER_SHARED].rejections),
              "Pages not published because their file was too fresh or had changed"),
        LEVEL("shared_servers", store->tiers[TIER_SHARED].servers,
              "Servers named"),
        LEVEL("shared_servers_up", store->tiers[TIER_SHARED].servers_up,
              "Servers in use"),

        TOTAL("meta_hits", COUNTED(COUNT_META_HITS),
              "Requests for metadata that memory answered"),
        TOTAL("meta_misses", COUNTED(COUNT_META_MISSES),
              "Requests for metadata that went to the backing"),
        TOTAL("meta_evictions", COUNTED(COUNT_META_EVICTIONS),
              "Names dropped to keep within the budget for metadata"),
        LEVEL("meta_bytes", tree_total_bytes(control->tree),
              "Metadata held"),
        LEVEL("meta_capacity_bytes", tree_capacity_bytes(control->tree),
              "The budget for metadata"),
        LEVEL("meta_borrowed_bytes", control->tree->borrowed_bytes,
              "The part of it that cached files draw from the budget for file data"),
        TOTAL("outside_changes", COUNTED(COUNT_OUTSIDE_CHANGES),
              "Times that a cached file was found changed behind the mount"),
        TOTAL("suspected_changes", COUNTED(COUNT_SUSPECTED_CHANGES),
              "Times that a file with a fixed mtime was dropped because it may have been replaced"),
        TOTAL("hidden_changes", COUNTED(COUNT_HIDDEN_CHANGES),
              "Times that reading old pages again showed a change which stat did not"),
        TOTAL("reread_bytes", COUNTED(COUNT_REREAD_BYTES),
              "Bytes that were read from the backing again to look for those"),
        TOTAL("stale_answers", COUNTED(COUNT_STALE_ANSWERS),
              "Failures of the backing after which expired data was served"),

        WORD("backing_state", backing_is_away(control->backing) ? "away" : "mounted",
             "Whether the backing's filesystem is mounted"),
        WORD("io_engine", store->engine,
             "How the backing is read"),
        WORD("kernel_cache", control->kernel_cache,
             "When the kernel's cache answers reads"),
        LEVEL("page_size_bytes", page,
              "The unit of caching"),
        LEVEL("uptime_seconds", now->age_ns / SECOND_NS,
              "Age of the mount"),
        LEVEL("daemon_pid", getpid(),
              "The process that serves the mount"),
        LEVEL("restarts", control->restarts,
              "Times that a new daemon took the mount, on request or after a crash"),
        DIGEST("counted_seconds", GROWTH(age_ns) / SECOND_NS,
               "Time since the last reset"),
    };
    /* clang-format on */
    metrics_print(metrics, COUNT_OF(metrics), format, control->metrics_label, stream);
}

static void take_sample(struct control *control, struct stats_sample *sample)
{
    static const struct histogram nothing;

    sample->age_ns = clock_now_ns() - control->started_ns;
    store_get_stats(control->store, &sample->store);
    for (size_t i = 0; i < COUNTER_KINDS; i++)
        sample->totals[i] = control->counters->totals[i];
    histogram_subtract(&sample->load_ns, &control->counters->load_ns, &nothing);
    histogram_subtract(&sample->write_ns, &control->counters->write_ns, &nothing);
}

void stats_print(struct control *control, enum stats_format format, FILE *stream)
{
    struct stats_sample base = {0};
    struct stats_sample now;

    /* The base first, so that a reset in between cannot make it the later of the two. */
    if (format != STATS_METRICS) {
        lock_take(&control->stats_lock);
        base = control->stats_base;
        lock_release(&control->stats_lock);
    }
    take_sample(control, &now);
    print_table(control, &now, &base, format, stream);
}

void stats_reset(struct control *control)
{
    struct stats_sample now;
    take_sample(control, &now);
    lock_take(&control->stats_lock);
    control->stats_base = now;
    lock_release(&control->stats_lock);
}
