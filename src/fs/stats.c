/*
 * The one table of figures, from which stats, stats.json and metrics all come. Scripts rely on the
 * keys: add some, and never change one.
 *
 * Nothing that counts is ever set back. A reset keeps a sample, and totals are shown less that.
 */
#include "fs/stats.h"

/* clang-format off */
#define TOTAL(key, value, help)     {key, FIGURE_TOTAL, {.number = (value)}, help}
#define LEVEL(key, value, help)     {key, FIGURE_LEVEL, {.number = (value)}, help}
#define FRACTION(key, value, help)  {key, FIGURE_FRACTION, {.fraction = (value)}, help}
#define WORD(key, value, help)      {key, FIGURE_WORD, {.word = (value)}, help}
#define DIGEST(key, value, help)    {key, FIGURE_DIGEST, {.number = (value)}, help}
#define LATENCIES(key, value, help) {key, FIGURE_LATENCIES, {.latencies_ns = (value)}, help}
/* clang-format on */

#define GROWTH(field) (now->field - base->field)
#define COUNTED(counter) GROWTH(totals[counter])

static const char *kernel_cache_name(enum kernel_cache mode)
{
    if (mode == KERNEL_CACHE_AUTO)
        return "auto";
    return mode == KERNEL_CACHE_NEVER ? "never" : "always";
}

static double share(uint64_t part, uint64_t rest)
{
    return part ? (double)part / (double)(part + rest) : 0;
}

static void print_table(struct fs *fs, const struct sample *now, const struct sample *base,
                        enum stats_format format, FILE *stream)
{
    const struct store_stats *store = &now->store;
    uint64_t page = fs->config.store.page_bytes;
    struct histogram load;

    histogram_subtract(&load, &now->load_ns, &base->load_ns);
    /* clang-format off */
    const struct figure figures[] = {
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
              "File data in memory"),
        LEVEL("capacity_bytes", store->capacity_bytes,
              "The budget for file data"),
        LEVEL("pinned_bytes", store->pinned_bytes,
              "Budget reserved for pinned files"),
        LEVEL("kernel_bytes", store->lent_bytes,
              "Budget lent to copies in the kernel's cache"),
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
        TOTAL("readahead_used_bytes", COUNTED(COUNT_READAHEAD_USED) * page,
              "Data read ahead and then asked for"),
        TOTAL("readahead_wasted_bytes", COUNTED(COUNT_READAHEAD_WASTED) * page,
              "Data read ahead and then dropped"),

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
        LEVEL("meta_bytes", fs->tree.used_bytes,
              "Metadata held"),
        LEVEL("meta_capacity_bytes", fs->config.meta_bytes,
              "The budget for metadata"),
        TOTAL("outside_changes", COUNTED(COUNT_OUTSIDE_CHANGES),
              "Times that a cached file was found changed behind the mount"),
        TOTAL("stale_answers", COUNTED(COUNT_STALE_ANSWERS),
              "Failures of the backing after which expired data was served"),

        WORD("backing_state", backing_is_away(fs->backing) ? "away" : "mounted",
             "Whether the backing's filesystem is mounted"),
        WORD("io_engine", store->engine,
             "How the backing is read"),
        WORD("kernel_cache", kernel_cache_name(fs->config.kernel_cache),
             "When the kernel keeps a second copy"),
        LEVEL("page_size_bytes", page,
              "The unit of caching"),
        LEVEL("uptime_seconds", now->age_ns / SECOND_NS,
              "Age of the mount"),
        DIGEST("counted_seconds", GROWTH(age_ns) / SECOND_NS,
               "Time since the last reset"),
    };
    /* clang-format on */
    figures_print(figures, COUNT_OF(figures), format, fs->config.metrics_label, stream);
}

static void take_sample(struct fs *fs, struct sample *sample)
{
    static const struct histogram nothing;

    sample->age_ns = clock_now_ns() - fs->started_ns;
    store_get_stats(fs->store, &sample->store);
    for (size_t i = 0; i < COUNTER_KINDS; i++)
        sample->totals[i] = fs->counters.totals[i];
    histogram_subtract(&sample->load_ns, &fs->counters.load_ns, &nothing);
    histogram_subtract(&sample->write_ns, &fs->counters.write_ns, &nothing);
}

void stats_print(struct fs *fs, enum stats_format format, FILE *stream)
{
    struct sample base = {0};
    struct sample now;

    /* The base first, so that a reset in between cannot make it the later of the two. */
    if (format != STATS_METRICS) {
        tree_lock(&fs->tree);
        base = fs->stats_base;
        tree_unlock(&fs->tree);
    }
    take_sample(fs, &now);
    print_table(fs, &now, &base, format, stream);
}

void stats_reset(struct fs *fs)
{
    struct sample now;
    take_sample(fs, &now);
    tree_lock(&fs->tree);
    fs->stats_base = now;
    tree_unlock(&fs->tree);
}
