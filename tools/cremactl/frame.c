#include "frame.h"

#include <limits.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "console.h"
#include "format.h"

#define LEVEL(key) metric(page->watch->latest.metrics, key)
#define RATE(key) watch_rate(page->watch, key)

enum {
    LABEL_COLUMNS = 10,
    FIXED_ROWS = 9, /* with two files, and with neither graph nor tiers */
    TALLEST_GRAPH = 8,
    GRAPH_STEPS = 8, /* in one row */
    WIDE_COLUMNS = 64,
    MEMORY_METRIC_COLUMNS = 24
};

struct frame_writer {
    const struct watch *watch;
    const struct canvas *canvas;
    FILE *stream;
    int row;
};

/* In the order of the bar. Each has a mark of its own, for terminals without colour. */
static const struct {
    const char *name, *key, *mark, *ascii_mark;
    enum style style;
} segments[] = {
    {"protected", "protected_bytes", "█", "#", STYLE_GOOD},
    {"probation", "probation_bytes", "▒", "+", STYLE_FAIR},
    {"window", "window_bytes", "░", "-", STYLE_COOL},
    {"pinned", "pinned_bytes", "■", "P", STYLE_BAD},
    {"kernel", "kernel_bytes", "□", "K", STYLE_PLAIN},
};

enum {
    POLICY_SEGMENTS = 3 /* the first ones */
};

static void end_line(struct frame_writer *page)
{
    fputc('\n', page->stream);
    page->row++;
}

static void start_line(struct frame_writer *page, const char *label)
{
    fprintf(page->stream, "%c%-*s%c", STYLE_LABEL, LABEL_COLUMNS, label, STYLE_PLAIN);
}

static void print_alarm(struct frame_writer *page, uint64_t count, const char *what)
{
    if (count > 0)
        fprintf(page->stream, "  %c%s %s", STYLE_BAD, NUMBER(count), what);
}

static void print_name(struct frame_writer *page, const char *name, int columns)
{
    print_escaped_end(name, page->canvas->is_screen ? columns : INT_MAX, page->stream);
}

static void print_title(struct frame_writer *page)
{
    const char *notice = page->canvas->notice;
    char state[128];

    int length = snprintf(state, sizeof(state), "  up %s%s%s",
                          TIME(LEVEL("uptime_seconds") * SECOND_NS), *notice ? "  " : "", notice);
    start_line(page, "cremafs");
    int room = page->canvas->columns - LABEL_COLUMNS - length;
    print_name(page, page->watch->mount->top, room > LABEL_COLUMNS ? room : LABEL_COLUMNS);
    fputs(state, page->stream);
    end_line(page);
}

static void print_hit_ratio(struct frame_writer *page)
{
    const json_t *metrics = page->watch->latest.metrics;
    struct interval now = watch_interval(page->watch, 0);
    uint64_t hits = metrics_all_hits(metrics);

    start_line(page, "Hit ratio");
    fprintf(page->stream, "%s now, %s over %s%s", PERCENT(now.hits, now.requests),
            PERCENT(hits, hits + LEVEL("misses")), TIME(LEVEL("counted_seconds") * SECOND_NS),
            metrics_hits_caveat(metrics));
    end_line(page);
}

static enum style style_of(struct interval interval)
{
    unsigned percent = share_in_steps(interval.hits, interval.requests, 100);

    if (percent >= 80)
        return STYLE_GOOD;
    return percent >= 40 ? STYLE_FAIR : STYLE_BAD;
}

/* `floor` counts rows from the bottom. An interval without reads is blank, and one of 0% is not. */
static void print_graph_cell(struct frame_writer *page, struct interval interval, int floor,
                             int height)
{
    static const char *const blocks[] = {" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"};
    static const char *const ascii[] = {" ", "_", "_", ".", ".", ":", ":", ":", "#"};
    uint64_t steps = share_in_steps(interval.hits, interval.requests, height * GRAPH_STEPS);

    steps = max_u64(steps, interval.requests > 0);
    steps = min_u64(steps - min_u64(steps, floor * GRAPH_STEPS), GRAPH_STEPS);
    fprintf(page->stream, "%c%s", style_of(interval), (console_is_utf8() ? blocks : ascii)[steps]);
}

static void print_graph(struct frame_writer *page, int height)
{
    for (int floor = height - 1; floor >= 0; floor--) {
        const char *scale = floor == 0 ? "0%" : "";
        if (floor == height - 1)
            scale = height > 1 ? "100%" : "0-100%";
        fprintf(page->stream, "%*s %s", LABEL_COLUMNS - 2, scale, console_is_utf8() ? "│" : "|");
        for (int back = page->canvas->columns - LABEL_COLUMNS - 1; back >= 0; back--)
            print_graph_cell(page, watch_interval(page->watch, back), floor, height);
        end_line(page);
    }
}

static void print_traffic(struct frame_writer *page)
{
    uint64_t mean_ns = watch_mean_load_ns(page->watch);

    start_line(page, "Traffic");
    fprintf(page->stream, "%s/s read, %s/s from the backing, %s/s written",
            SIZE(RATE("read_bytes")), SIZE(RATE("backing_read_bytes")),
            SIZE(RATE("backing_write_bytes")));
    end_line(page);

    start_line(page, "Backing");
    if (strcmp(metric_word(page->watch->latest.metrics, "backing_state"), "away") == 0)
        fprintf(page->stream, "%caway%c  ", STYLE_BAD, STYLE_PLAIN);
    fprintf(page->stream, "%s reads/s", NUMBER(RATE("backing_reads")));
    if (mean_ns > 0)
        fprintf(page->stream, " of %s each", TIME(mean_ns));
    if (LEVEL("backing_reads") > 0)
        fprintf(page->stream, "; overall p50 %s, p99 %s",
                TIME(LEVEL("load_penalty_p50_us") * MICROSECOND_NS),
                TIME(LEVEL("load_penalty_p99_us") * MICROSECOND_NS));
    print_alarm(page, LEVEL("backing_read_errors") + LEVEL("backing_write_errors"), "failed");
    end_line(page);
}

static void print_mark(struct frame_writer *page, size_t segment)
{
    fprintf(page->stream, "%c%s%c", segments[segment].style,
            console_is_utf8() ? segments[segment].mark : segments[segment].ascii_mark, STYLE_PLAIN);
}

static void print_legend(struct frame_writer *page, size_t first, size_t end)
{
    start_line(page, "");
    for (size_t i = first; i < end; i++) {
        print_mark(page, i);
        fprintf(page->stream, " %s %s%s", segments[i].name, SIZE(LEVEL(segments[i].key)),
                i + 1 < end ? "   " : "");
    }
    end_line(page);
}

static bool has_set_aside(const struct frame_writer *page)
{
    return LEVEL("pinned_bytes") + LEVEL("kernel_bytes") > 0;
}

static void print_memory(struct frame_writer *page)
{
    int room = page->canvas->columns - LABEL_COLUMNS - MEMORY_METRIC_COLUMNS;
    unsigned columns = room > 0 ? room : 0;
    unsigned drawn = 0;
    uint64_t bytes = 0;

    start_line(page, "Memory");
    for (size_t i = 0; i < COUNT_OF(segments); i++) {
        bytes += LEVEL(segments[i].key);
        for (; drawn < share_in_steps(bytes, LEVEL("capacity_bytes"), columns); drawn++)
            print_mark(page, i);
    }
    for (; drawn < columns; drawn++)
        fputs(console_is_utf8() ? "·" : ".", page->stream);
    fprintf(page->stream, "%s%s of %s", columns ? "  " : "", SIZE(bytes),
            SIZE(LEVEL("capacity_bytes")));
    end_line(page);
    print_legend(page, 0, POLICY_SEGMENTS);
    if (has_set_aside(page))
        print_legend(page, POLICY_SEGMENTS, COUNT_OF(segments));
}

static const char *key_of(const char *tier, const char *name, char key[static FORMAT_BYTES])
{
    snprintf(key, FORMAT_BYTES, "%s_%s", tier, name);
    return key;
}

static void end_tier_line(struct frame_writer *page, const char *tier)
{
    char key[FORMAT_BYTES];
    uint64_t hits = watch_growth(page->watch, key_of(tier, "hits", key));
    uint64_t misses = watch_growth(page->watch, key_of(tier, "misses", key));
    uint64_t read_rate = RATE(key_of(tier, "read_bytes", key));
    uint64_t write_rate = RATE(key_of(tier, "write_bytes", key));

    fprintf(page->stream, "%c, %s hits, %s/s read, %s/s stored", STYLE_PLAIN,
            PERCENT(hits, hits + misses), SIZE(read_rate), SIZE(write_rate));
    print_alarm(page, LEVEL(key_of(tier, "errors", key)), "errors");
    end_line(page);
}

static void print_tiers(struct frame_writer *page)
{
    if (LEVEL("disk_capacity_bytes") > 0) {
        start_line(page, "Disk");
        fprintf(page->stream, "%s of %s", SIZE(LEVEL("disk_resident_bytes")),
                SIZE(LEVEL("disk_capacity_bytes")));
        end_tier_line(page, "disk");
    }
    if (LEVEL("shared_servers") > 0) {
        start_line(page, "Shared");
        fprintf(page->stream, "%c%s of %s servers up",
                LEVEL("shared_servers_up") < LEVEL("shared_servers") ? STYLE_BAD : STYLE_PLAIN,
                NUMBER(LEVEL("shared_servers_up")), NUMBER(LEVEL("shared_servers")));
        end_tier_line(page, "shared");
    }
}

/* A narrow terminal keeps the first metric and the name. Returns the columns used. */
static int print_file_metrics(struct frame_writer *page, const char *read, const char *missed,
                              const char *resident, const char *size)
{
    if (page->canvas->columns < WIDE_COLUMNS)
        return fprintf(page->stream, "%9s  ", read);
    return fprintf(page->stream, "%9s %9s %9s %9s  ", read, missed, resident, size);
}

static void print_files(struct frame_writer *page)
{
    const struct watch_sample *sample = &page->watch->latest;
    int columns = page->canvas->columns;

    fputc(STYLE_HEADING, page->stream);
    int room = columns - print_file_metrics(page, "READ/s", "MISSED/s", "RESIDENT", "SIZE");
    fprintf(page->stream, "%-*s", page->canvas->is_screen && room > 0 ? room : 0, "HOTTEST FILES");
    end_line(page);
    if (sample->hottest_error) {
        fprintf(page->stream, "(%s)", mount_explain(page->watch->mount, sample->hottest_error));
        end_line(page);
    }
    for (unsigned i = 0; i < sample->hottest.count && page->row < page->canvas->rows; i++) {
        const struct control_hot_file *file = &sample->hottest.files[i];
        print_file_metrics(page, SIZE(file->read_bytes_a_second), SIZE(file->missed_bytes_a_second),
                           PERCENT(file->resident_bytes, file->size_bytes), SIZE(file->size_bytes));
        print_name(page, file->path, room);
        end_line(page);
    }
}

/* The graph and the files share the rows that the metrics leave. */
static int graph_height(const struct frame_writer *page)
{
    int spare = page->canvas->rows - FIXED_ROWS - has_set_aside(page) -
                (LEVEL("disk_capacity_bytes") > 0) - (LEVEL("shared_servers") > 0);

    if (!page->canvas->is_screen || spare < 2)
        return 0;
    return (int)min_u64(spare / 2, TALLEST_GRAPH);
}

char *frame_compose(const struct watch *watch, const struct canvas *canvas)
{
    char *text = NULL;
    size_t size;
    struct frame_writer page = {watch, canvas, open_memstream(&text, &size), 0};

    if (!page.stream)
        return NULL;
    print_title(&page);
    print_hit_ratio(&page);
    print_graph(&page, graph_height(&page));
    print_traffic(&page);
    print_memory(&page);
    print_tiers(&page);
    print_files(&page);
    fclose(page.stream);
    return text;
}
