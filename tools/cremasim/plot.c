/* Draws hit ratio against cache size, on a logarithmic axis, as a self-contained SVG. */
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "report.h"

/* In pixels. The legend stands to the right of the frame. */
enum {
    WIDTH = 760,
    HEIGHT = 420,
    LEFT = 64,
    RIGHT = 600,
    TOP = 44,
    BOTTOM = 364,
    LABEL_SPACING = 56,
    LEGEND_SPACING = 20,
};

/* Okabe and Ito's colours, which stay apart for colour-blind readers. Dashes double them. */
static const char *const colours[] = {"#d55e00", "#0072b2", "#009e73", "#000000",
                                      "#cc79a7", "#e69f00", "#56b4e9", "#999999"};
enum {
    COLOUR_COUNT = sizeof(colours) / sizeof(colours[0])
};

struct plot {
    FILE *svg;
    const struct trace *trace;
    size_t point_count;
    double least_log_pages, most_log_pages;
};

static double x_of(const struct plot *plot, uint64_t pages)
{
    double span = plot->most_log_pages - plot->least_log_pages;

    return LEFT +
           (RIGHT - LEFT) * (span > 0 ? (log((double)pages) - plot->least_log_pages) / span : 0.5);
}

static double y_of(double ratio)
{
    return BOTTOM - (BOTTOM - TOP) * ratio;
}

static void put_label(FILE *svg, double x, double y, const char *anchor, const char *text)
{
    fprintf(svg, "<text x=\"%.1f\" y=\"%.1f\" text-anchor=\"%s\">", x, y, anchor);
    for (; *text; text++) {
        if (strchr("<>&", *text))
            fprintf(svg, "&#%d;", *text);
        else
            fputc(*text, svg);
    }
    fputs("</text>\n", svg);
}

static void draw_title(const struct plot *plot, const char *path)
{
    char name[64];
    char title[128];

    make_printable(name, sizeof(name), strcmp(path, "-") == 0 ? "standard input" : basename(path));
    snprintf(title, sizeof(title), "Hit ratio on %s (%" PRIu32 " requests)", name,
             plot->trace->request_count);
    put_label(plot->svg, LEFT, TOP - 18, "start", title);
}

static void draw_axes(const struct plot *plot, const struct replay_run *points)
{
    double last_label_x = -LABEL_SPACING;
    char label[24];

    for (int percent = 0; percent <= 100; percent += 20) {
        double y = y_of(percent / 100.0);
        fprintf(plot->svg, "<path d=\"M%d %.1fH%d\" stroke=\"#ddd\"/>\n", LEFT, y, RIGHT);
        snprintf(label, sizeof(label), "%d%%", percent);
        put_label(plot->svg, LEFT - 8, y + 4, "end", label);
    }
    for (size_t i = 0; i < plot->point_count; i++) {
        double x = x_of(plot, points[i].pages);
        if (x - last_label_x < LABEL_SPACING)
            continue;
        fprintf(plot->svg, "<path d=\"M%.1f %dV%d\" stroke=\"#ddd\"/>\n", x, TOP, BOTTOM + 4);
        snprintf(label, sizeof(label), "%" PRIu64, points[i].pages);
        put_label(plot->svg, x, BOTTOM + 20, "middle", label);
        last_label_x = x;
    }
    put_label(plot->svg, (LEFT + RIGHT) / 2.0, BOTTOM + 42, "middle", "Cache size in pages");
}

static void draw_curve(const struct plot *plot, const struct replay_run *points, size_t index)
{
    const char *colour = colours[index % COLOUR_COUNT];
    double legend_y = TOP + LEGEND_SPACING * (double)index;

    fprintf(plot->svg, "<g stroke=\"%s\" stroke-width=\"2\" fill=\"none\"%s>\n<polyline points=\"",
            colour, index < COLOUR_COUNT ? "" : " stroke-dasharray=\"6 3\"");
    for (size_t i = 0; i < plot->point_count; i++)
        fprintf(plot->svg, "%s%.1f,%.1f", i > 0 ? " " : "", x_of(plot, points[i].pages),
                y_of(hit_ratio(plot->trace, &points[i])));
    fprintf(plot->svg, "\"/>\n<path d=\"M%d %.1fh24\"/>\n</g>\n", RIGHT + 20, legend_y);
    for (size_t i = 0; i < plot->point_count; i++)
        fprintf(plot->svg, "<circle cx=\"%.1f\" cy=\"%.1f\" r=\"2.5\" fill=\"%s\"/>\n",
                x_of(plot, points[i].pages), y_of(hit_ratio(plot->trace, &points[i])), colour);
    put_label(plot->svg, RIGHT + 50, legend_y + 4, "start", points->policy->name);
}

static int by_pages(const void *left, const void *right)
{
    uint64_t left_pages = ((const struct replay_run *)left)->pages;
    uint64_t right_pages = ((const struct replay_run *)right)->pages;

    return (left_pages > right_pages) - (left_pages < right_pages);
}

void print_plot(FILE *svg, const struct sim_options *options, const struct trace *trace,
                const struct replay_run *runs)
{
    size_t count = options->size_count;
    struct plot plot = {.svg = svg, .trace = trace, .point_count = count};
    struct replay_run points[MAX_SIZES];

    fprintf(svg,
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%d\" height=\"%d\" "
            "viewBox=\"0 0 %d %d\" font-family=\"sans-serif\" font-size=\"13\">\n"
            "<rect width=\"100%%\" height=\"100%%\" fill=\"white\"/>\n",
            WIDTH, HEIGHT, WIDTH, HEIGHT);
    draw_title(&plot, options->trace_path);
    for (size_t policy = 0; policy < options->policy_count; policy++) {
        memcpy(points, &runs[policy * count], count * sizeof(*points));
        qsort(points, count, sizeof(*points), by_pages);
        if (policy == 0) {
            plot.least_log_pages = log((double)points[0].pages);
            plot.most_log_pages = log((double)points[count - 1].pages);
            draw_axes(&plot, points);
        }
        draw_curve(&plot, points, policy);
    }
    fputs("</svg>\n", svg);
}
