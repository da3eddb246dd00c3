/* The one table of stats keys. Scripts rely on them: add keys, and never change one. */
#include "fs/stats.h"

#include <inttypes.h>

struct figure {
    const char *key;
    enum {
        NUMBER,
        FRACTION,
        WORD
    } type;
    union {
        uint64_t number;
        double fraction;
        const char *word;
    };
};

/* Without trailing zeros, and without the exponent that %g would use for a small one. */
static void print_fraction(double fraction, FILE *stream)
{
    char text[32];
    int length = snprintf(text, sizeof(text), "%.6f", fraction);
    while (text[length - 1] == '0')
        length--;
    fprintf(stream, "%.*s", length - (text[length - 1] == '.'), text);
}

static void print_figure(const struct figure *figure, enum stats_format format, FILE *stream)
{
    const char *quote = format == STATS_JSON ? "\"" : "";
    fprintf(stream, format == STATS_JSON ? "  \"%s\": " : "%s ", figure->key);
    if (figure->type == NUMBER)
        fprintf(stream, "%" PRIu64, figure->number);
    else if (figure->type == FRACTION)
        print_fraction(figure->fraction, stream);
    else
        fprintf(stream, "%s%s%s", quote, figure->word, quote);
}

static void print_figures(const struct figure *figures, size_t count, enum stats_format format,
                          FILE *stream)
{
    if (format == STATS_JSON)
        fputs("{\n", stream);
    for (size_t i = 0; i < count; i++) {
        print_figure(&figures[i], format, stream);
        fputs(format == STATS_JSON && i + 1 < count ? ",\n" : "\n", stream);
    }
    if (format == STATS_JSON)
        fputs("}\n", stream);
}

static const char *kernel_cache_name(enum kernel_cache mode)
{
    if (mode == KERNEL_CACHE_AUTO)
        return "auto";
    return mode == KERNEL_CACHE_NEVER ? "never" : "always";
}

void stats_print(struct fs *fs, enum stats_format format, FILE *stream)
{
    const struct histogram *load = &fs->counters.load_ns;
    uint64_t page = fs->config.store.page_bytes;
    uint64_t totals[COUNTER_KINDS];
    struct store_stats store;

    store_get_stats(fs->store, &store);
    for (size_t i = 0; i < COUNTER_KINDS; i++)
        totals[i] = fs->counters.totals[i];
    uint64_t asked = totals[COUNT_HITS] + totals[COUNT_MISSES];

    const struct figure figures[] = {
        {"hits", .number = totals[COUNT_HITS]},
        {"misses", .number = totals[COUNT_MISSES]},
        {"hit_ratio", FRACTION, .fraction = asked ? (double)totals[COUNT_HITS] / (double)asked : 0},
        {"hit_ratio_kind", WORD, .word = totals[COUNT_KERNEL_OPENS] ? "lower_bound" : "exact"},
        {"backing_reads", .number = totals[COUNT_BACKING_READS]},
        {"backing_read_bytes", .number = totals[COUNT_BACKING_READ_BYTES]},
        {"backing_read_errors", .number = totals[COUNT_BACKING_READ_ERRORS]},
        {"backing_writes", .number = totals[COUNT_BACKING_WRITES]},
        {"backing_write_bytes", .number = totals[COUNT_BACKING_WRITE_BYTES]},
        {"backing_write_errors", .number = totals[COUNT_BACKING_WRITE_ERRORS]},
        {"load_penalty_avg_us", .number = histogram_mean(load) / MICROSECOND_NS},
        {"load_penalty_p50_us", .number = histogram_percentile(load, 50) / MICROSECOND_NS},
        {"load_penalty_p90_us", .number = histogram_percentile(load, 90) / MICROSECOND_NS},
        {"load_penalty_p99_us", .number = histogram_percentile(load, 99) / MICROSECOND_NS},
        {"resident_bytes", .number = store.cache.entries * page},
        {"capacity_bytes", .number = fs->config.store.size_bytes},
        {"kernel_bytes", .number = 0},
        {"kernel_opens", .number = totals[COUNT_KERNEL_OPENS]},
        {"window_bytes", .number = store.cache.window_weight * page},
        {"probation_bytes", .number = store.cache.probation_weight * page},
        {"protected_bytes", .number = store.cache.protected_weight * page},
        {"evictions", .number = store.cache.evictions},
        {"rejections", .number = store.cache.rejections},
        {"expirations", .number = store.cache.expirations},
        {"invalidations", .number = store.cache.invalidations},
        {"readahead_bytes", .number = store.readahead_bytes},
        {"readahead_used_bytes", .number = totals[COUNT_READAHEAD_USED] * page},
        {"readahead_wasted_bytes", .number = totals[COUNT_READAHEAD_WASTED] * page},
        {"meta_hits", .number = totals[COUNT_META_HITS]},
        {"meta_misses", .number = totals[COUNT_META_MISSES]},
        {"meta_evictions", .number = totals[COUNT_META_EVICTIONS]},
        {"meta_bytes", .number = fs->tree.used_bytes},
        {"meta_capacity_bytes", .number = fs->config.meta_bytes},
        {"outside_changes", .number = totals[COUNT_OUTSIDE_CHANGES]},
        {"stale_answers", .number = totals[COUNT_STALE_ANSWERS]},
        {"backing_state", WORD, .word = backing_is_away(fs->backing) ? "away" : "mounted"},
        {"io_engine", WORD, .word = store.engine},
        {"kernel_cache", WORD, .word = kernel_cache_name(fs->config.kernel_cache)},
        {"page_size_bytes", .number = page},
        {"uptime_seconds", .number = (clock_now_ns() - fs->started_ns) / SECOND_NS},
    };
    print_figures(figures, COUNT_OF(figures), format, stream);
}
