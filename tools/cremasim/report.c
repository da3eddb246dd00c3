#include "report.h"

#include <inttypes.h>
#include <string.h>

static int column_width(const struct policy_choice *policy)
{
    size_t width = strlen(policy->name);

    return (int)(width > strlen("100.00%") ? width : strlen("100.00%"));
}

static void print_table(const struct sim_options *options, const struct trace *trace,
                        const struct replay_run *runs)
{
    printf("%" PRIu32 " requests for %" PRIu32 " distinct pages\n\n", trace->request_count,
           trace->page_count);
    printf("%12s", "pages");
    for (size_t policy = 0; policy < options->policy_count; policy++)
        printf("  %*s", column_width(&options->policies[policy]), options->policies[policy].name);
    putchar('\n');
    for (size_t size = 0; size < options->size_count; size++) {
        printf("%12" PRIu64, options->sizes[size]);
        for (size_t policy = 0; policy < options->policy_count; policy++) {
            const struct replay_run *run = &runs[policy * options->size_count + size];
            printf("  %*.2f%%", column_width(run->policy) - 1, 100 * hit_ratio(trace, run));
        }
        putchar('\n');
    }
}

static void print_csv(const struct trace *trace, const struct replay_run *runs, size_t count)
{
    puts("policy,pages,requests,hits,hit_ratio");
    for (const struct replay_run *run = runs; run < runs + count; run++)
        printf("%s,%" PRIu64 ",%" PRIu32 ",%" PRIu64 ",%.9f\n", run->policy->name, run->pages,
               trace->request_count, run->hits, hit_ratio(trace, run));
}

static void print_json(const struct trace *trace, const struct replay_run *runs, size_t count)
{
    for (const struct replay_run *run = runs; run < runs + count; run++)
        printf("%c\n  {\"policy\": \"%s\", \"pages\": %" PRIu64 ", \"requests\": %" PRIu32
               ", \"hits\": %" PRIu64 ", \"hit_ratio\": %.9f}",
               run == runs ? '[' : ',', run->policy->name, run->pages, trace->request_count,
               run->hits, hit_ratio(trace, run));
    puts("\n]");
}

void print_report(const struct sim_options *options, const struct trace *trace,
                  const struct replay_run *runs)
{
    size_t count = options->policy_count * options->size_count;

    if (options->output == OUTPUT_JSON)
        print_json(trace, runs, count);
    else if (options->output == OUTPUT_CSV)
        print_csv(trace, runs, count);
    else
        print_table(options, trace, runs);
}
