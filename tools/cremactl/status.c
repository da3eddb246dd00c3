/* status: how much of each file is held, and where. */
#include <inttypes.h>
#include <string.h>

#include "base/text.h"
#include "console.h"
#include "format.h"
#include "survey.h"

enum {
    BAR_COLUMNS = 10
};

/* Overlapping operands find a file twice. */
static bool is_shown(const struct survey *survey, size_t i)
{
    return !survey->request->wants_summary &&
           (i == 0 || strcmp(survey->targets[i - 1]->path, survey->targets[i]->path) != 0);
}

/* A byte NN that is not UTF-8 becomes \udcNN. */
static void print_json_string(const char *text)
{
    putchar('"');
    while (*text) {
        uint32_t code;
        int length = text_decode(text, &code);
        if (length == 0)
            printf("\\udc%02x", (unsigned char)*text);
        else if (text_is_control(code) || code == '\\' || code == '"')
            printf("\\u%04x", code);
        else
            fwrite(text, 1, length, stdout);
        text += length ? length : 1;
    }
    putchar('"');
}

static void print_json_residency(const struct residency_counts *residency)
{
    printf("\"size_bytes\": %" PRIu64 ", \"resident_bytes\": %" PRIu64
           ", \"pinned_bytes\": %" PRIu64 ", \"kernel_bytes\": %" PRIu64
           ", \"disk_bytes\": %" PRIu64,
           residency->size_bytes, residency->resident_bytes, residency->pinned_bytes,
           residency->kernel_bytes, residency->disk_bytes);
}

static void print_json(const struct survey *survey, const struct residency_counts *total)
{
    printf("{\"file_count\": %" PRIu64 ", ", total->file_count);
    print_json_residency(total);
    fputs(", \"files\": [", stdout);
    for (size_t i = 0; i < survey->count; i++) {
        const struct target *file = survey->targets[i];
        if (!is_shown(survey, i))
            continue;
        fputs(i == 0 ? "\n  {\"path\": " : ",\n  {\"path\": ", stdout);
        print_json_string(file->path);
        fputs(", ", stdout);
        print_json_residency(&file->residency);
        printf(", \"pinned\": %s, \"uncached\": %s}",
               file->flags & CONTROL_IS_PINNED ? "true" : "false",
               file->flags & CONTROL_IS_UNCACHED ? "true" : "false");
    }
    puts("]}");
}

/* A column is there only if some file has something in it. */
static void print_optional(uint64_t total_bytes, const char *text)
{
    if (total_bytes > 0)
        printf(" %9s", text);
}

static void print_row(const struct residency_counts *row, const struct residency_counts *total)
{
    printf("%s %6s %9s %9s", BAR(row->resident_bytes, row->size_bytes, BAR_COLUMNS),
           PERCENT(row->resident_bytes, row->size_bytes), SIZE(row->resident_bytes),
           SIZE(row->size_bytes));
    print_optional(total->pinned_bytes, row->pinned_bytes ? SIZE(row->pinned_bytes) : "-");
    print_optional(total->kernel_bytes, row->kernel_bytes ? SIZE(row->kernel_bytes) : "-");
    print_optional(total->disk_bytes, row->disk_bytes ? SIZE(row->disk_bytes) : "-");
    fputs("  ", stdout);
}

static void print_table(const struct survey *survey, const struct residency_counts *total)
{
    printf("%*s %6s %9s %9s", BAR_COLUMNS, "", "", "RESIDENT", "SIZE");
    print_optional(total->pinned_bytes, "PINNED");
    print_optional(total->kernel_bytes, "KERNEL");
    print_optional(total->disk_bytes, "DISK");
    puts("  FILE");
    for (size_t i = 0; i < survey->count; i++) {
        const struct target *file = survey->targets[i];
        if (!is_shown(survey, i))
            continue;
        print_row(&file->residency, total);
        print_escaped(file->path, stdout);
        puts(file->flags & CONTROL_IS_UNCACHED ? "  (uncached by a rule)" : "");
    }
    if (survey->count != 1 || survey->request->wants_summary) {
        print_row(total, total);
        printf("total of %s\n", FILES(total->file_count));
    }
}

bool run_status(const struct request *request)
{
    /* Anyone may ask about their own files, which may lie among those of others. */
    struct survey survey = {.request = request, .outlasts_refusal = true};

    survey_add_request(&survey);
    survey_run(&survey);
    struct residency_counts total = survey_total(&survey);
    if (survey_is_worth_reporting(&survey))
        (request->wants_json ? print_json : print_table)(&survey, &total);
    survey_free(&survey);
    return !survey.has_failed;
}
