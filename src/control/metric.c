#include "control/metric.h"

#include <inttypes.h>
#include <stdbool.h>

#include "base/units.h"

/* From 16 us to 34 s. The bounds are powers of two, as the histogram's own are, and so exact. */
#define FIRST_BOUND_NS (UINT64_C(1) << 14)
#define LAST_BOUND_NS (UINT64_C(1) << 35)

/* The series that share one metric's name. */
struct metric_family {
    char name[96];
    const char *mount;
    FILE *stream;
};

struct decimal {
    char text[48];
};

/* Without trailing zeros, and without the exponent that %g would use for a small one. */
static struct decimal decimal(double number, int places)
{
    struct decimal shown;
    int length = snprintf(shown.text, sizeof(shown.text), "%.*f", places, number);
    while (shown.text[length - 1] == '0')
        length--;
    shown.text[length - (shown.text[length - 1] == '.')] = '\0';
    return shown;
}

static struct decimal seconds(uint64_t duration_ns)
{
    return decimal((double)duration_ns / SECOND_NS, 9);
}

static void print_value(const struct metric *metric, const char *quote, FILE *stream)
{
    if (metric->kind == METRIC_WORD)
        fprintf(stream, "%s%s%s", quote, metric->word, quote);
    else if (metric->kind == METRIC_FRACTION)
        fputs(decimal(metric->fraction, 6).text, stream);
    else
        fprintf(stream, "%" PRIu64, metric->number);
}

static void print_flat(const struct metric *metrics, size_t count, bool is_json, FILE *stream)
{
    const char *separator = is_json ? "{\n" : "";
    for (const struct metric *metric = metrics; metric < metrics + count; metric++) {
        if (metric->kind == METRIC_LATENCIES)
            continue;
        fprintf(stream, is_json ? "%s  \"%s\": " : "%s%s ", separator, metric->key);
        print_value(metric, is_json ? "\"" : "", stream);
        separator = is_json ? ",\n" : "\n";
    }
    fputs(is_json ? "\n}\n" : "\n", stream);
}

/* Prints up to the value. `key` is that of a label of the series' own, or NULL. */
static void begin_series(const struct metric_family *family, const char *suffix, const char *key,
                         const char *value)
{
    FILE *stream = family->stream;
    fprintf(stream, "%s%s", family->name, suffix);
    if (*family->mount)
        fprintf(stream, "{mount=\"%s\"", family->mount);
    if (key)
        fprintf(stream, "%c%s=\"%s\"", *family->mount ? ',' : '{', key, value);
    fputs(*family->mount || key ? "} " : " ", stream);
}

static void print_histogram(const struct metric_family *family,
                            const struct histogram *latencies_ns)
{
    FILE *stream = family->stream;
    uint64_t count = latencies_ns->count;

    for (uint64_t bound_ns = FIRST_BOUND_NS; bound_ns <= LAST_BOUND_NS; bound_ns *= 2) {
        begin_series(family, "_bucket", "le", seconds(bound_ns).text);
        fprintf(stream, "%" PRIu64 "\n", histogram_count_below(latencies_ns, bound_ns));
    }
    begin_series(family, "_bucket", "le", "+Inf");
    fprintf(stream, "%" PRIu64 "\n", count);
    begin_series(family, "_sum", NULL, NULL);
    fprintf(stream, "%s\n", seconds(latencies_ns->sum).text);
    begin_series(family, "_count", NULL, NULL);
    fprintf(stream, "%" PRIu64 "\n", count);
}

static void print_exposition(const struct metric *metric, const char *mount, FILE *stream)
{
    static const struct {
        const char *suffix, *type;
    } forms[] = {
        [METRIC_TOTAL] = {"_total", "counter"}, [METRIC_LEVEL] = {"", "gauge"},
        [METRIC_FRACTION] = {"", "gauge"},      [METRIC_WORD] = {"_info", "gauge"},
        [METRIC_LATENCIES] = {"", "histogram"},
    };
    struct metric_family family = {.mount = mount, .stream = stream};

    if (metric->kind == METRIC_DIGEST)
        return;
    snprintf(family.name, sizeof(family.name), "cremafs_%s%s", metric->key,
             forms[metric->kind].suffix);
    fprintf(stream, "# HELP %s %s.\n# TYPE %s %s\n", family.name, metric->help, family.name,
            forms[metric->kind].type);
    if (metric->kind == METRIC_LATENCIES) {
        print_histogram(&family, metric->latencies_ns);
    } else if (metric->kind == METRIC_WORD) {
        begin_series(&family, "", metric->key, metric->word);
        fputs("1\n", stream);
    } else {
        begin_series(&family, "", NULL, NULL);
        print_value(metric, "", stream);
        fputc('\n', stream);
    }
}

void metrics_print(const struct metric *metrics, size_t count, enum stats_format format,
                   const char *mount_label, FILE *stream)
{
    if (format != STATS_METRICS) {
        print_flat(metrics, count, format == STATS_JSON, stream);
        return;
    }
    for (size_t i = 0; i < count; i++)
        print_exposition(&metrics[i], mount_label, stream);
}
