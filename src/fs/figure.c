#include "fs/figure.h"

#include <inttypes.h>
#include <stdbool.h>

#include "base/units.h"

/* From 16 us to 34 s. The bounds are powers of two, as the histogram's own are, and so exact. */
#define FIRST_BOUND_NS (UINT64_C(1) << 14)
#define LAST_BOUND_NS (UINT64_C(1) << 35)

/* Without trailing zeros, and without the exponent that %g would use for a small one. */
static void print_decimal(double number, int places, FILE *stream)
{
    char text[48];
    int length = snprintf(text, sizeof(text), "%.*f", places, number);
    while (text[length - 1] == '0')
        length--;
    fprintf(stream, "%.*s", length - (text[length - 1] == '.'), text);
}

static void print_seconds(uint64_t duration_ns, FILE *stream)
{
    print_decimal((double)duration_ns / SECOND_NS, 9, stream);
}

static void print_value(const struct figure *figure, const char *quote, FILE *stream)
{
    if (figure->kind == FIGURE_WORD)
        fprintf(stream, "%s%s%s", quote, figure->word, quote);
    else if (figure->kind == FIGURE_FRACTION)
        print_decimal(figure->fraction, 6, stream);
    else
        fprintf(stream, "%" PRIu64, figure->number);
}

static void print_flat(const struct figure *figures, size_t count, bool is_json, FILE *stream)
{
    const char *separator = is_json ? "{\n" : "";
    for (const struct figure *figure = figures; figure < figures + count; figure++) {
        if (figure->kind == FIGURE_LATENCIES)
            continue;
        fprintf(stream, is_json ? "%s  \"%s\": " : "%s%s ", separator, figure->key);
        print_value(figure, is_json ? "\"" : "", stream);
        separator = is_json ? ",\n" : "\n";
    }
    fputs(is_json ? "\n}\n" : "\n", stream);
}

static void print_histogram(const char *name, const struct histogram *latencies_ns, FILE *stream)
{
    for (uint64_t bound_ns = FIRST_BOUND_NS; bound_ns <= LAST_BOUND_NS; bound_ns *= 2) {
        fprintf(stream, "%s_bucket{le=\"", name);
        print_seconds(bound_ns, stream);
        fprintf(stream, "\"} %" PRIu64 "\n", histogram_count_below(latencies_ns, bound_ns));
    }
    uint64_t count = latencies_ns->count;
    fprintf(stream, "%s_bucket{le=\"+Inf\"} %" PRIu64 "\n%s_sum ", name, count, name);
    print_seconds(latencies_ns->sum, stream);
    fprintf(stream, "\n%s_count %" PRIu64 "\n", name, count);
}

static void print_metric(const struct figure *figure, FILE *stream)
{
    static const struct {
        const char *suffix, *type;
    } forms[] = {
        [FIGURE_TOTAL] = {"_total", "counter"}, [FIGURE_LEVEL] = {"", "gauge"},
        [FIGURE_FRACTION] = {"", "gauge"},      [FIGURE_WORD] = {"_info", "gauge"},
        [FIGURE_LATENCIES] = {"", "histogram"},
    };
    char name[96];

    if (figure->kind == FIGURE_DIGEST)
        return;
    snprintf(name, sizeof(name), "cremafs_%s%s", figure->key, forms[figure->kind].suffix);
    fprintf(stream, "# HELP %s %s.\n# TYPE %s %s\n", name, figure->help, name,
            forms[figure->kind].type);
    if (figure->kind == FIGURE_LATENCIES) {
        print_histogram(name, figure->latencies_ns, stream);
    } else if (figure->kind == FIGURE_WORD) {
        fprintf(stream, "%s{%s=\"%s\"} 1\n", name, figure->key, figure->word);
    } else {
        fprintf(stream, "%s ", name);
        print_value(figure, "", stream);
        fputc('\n', stream);
    }
}

void figures_print(const struct figure *figures, size_t count, enum stats_format format,
                   FILE *stream)
{
    if (format != STATS_METRICS) {
        print_flat(figures, count, format == STATS_JSON, stream);
        return;
    }
    for (size_t i = 0; i < count; i++)
        print_metric(&figures[i], stream);
}
