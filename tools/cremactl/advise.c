/* advise: the daemon's forecasts as a table, and what follows from them. */
#include <inttypes.h>

#include "base/steering.h"
#include "base/units.h"
#include "commands.h"
#include "console.h"
#include "figures.h"
#include "format.h"

/* A gain of less than this in the hit ratio is not worth any memory. */
#define NEGLIGIBLE_GAIN 0.01

enum {
    FEWEST_SAMPLES = 100,
    AMPLE_SAMPLES = 2000, /* at which the standard error of a share is about a point */
    BAR_COLUMNS = 40
};

static bool is_known(const struct steer_forecast *forecast)
{
    return forecast->sampled_count >= FEWEST_SAMPLES;
}

static double ratio_of(const struct steer_forecast *forecast)
{
    return is_known(forecast) ? (double)forecast->hit_count / (double)forecast->sampled_count : 0;
}

static void print_json(const struct steer_advice *advice, uint64_t capacity_bytes)
{
    printf("{\"capacity_bytes\": %" PRIu64 ", \"requests\": %" PRIu64 ", \"forecasts\": [",
           capacity_bytes, advice->request_count);
    for (unsigned i = 0; i < advice->count; i++) {
        const struct steer_forecast *forecast = &advice->forecasts[i];
        printf("%s\n  {\"size_bytes\": %" PRIu64 ", \"samples\": %" PRIu64 ", \"hit_ratio\": ",
               i ? "," : "", forecast->size_bytes, forecast->sampled_count);
        if (is_known(forecast))
            printf("%.6f}", ratio_of(forecast));
        else
            fputs("null}", stdout);
    }
    puts("]}");
}

static void print_table(const struct steer_advice *advice, uint64_t capacity_bytes)
{
    printf("Expected of the %s pages read since the last mount, reset or resize:\n\n",
           NUMBER(advice->request_count));
    printf("    %9s  %s\n", "SIZE", "HIT RATIO");
    for (unsigned i = 0; i < advice->count; i++) {
        const struct steer_forecast *forecast = &advice->forecasts[i];
        uint64_t samples = forecast->sampled_count;
        printf("%-4s%9s  ", forecast->size_bytes == capacity_bytes ? "now" : "",
               SIZE(forecast->size_bytes));
        if (is_known(forecast))
            printf("%9s  %s%s\n", PERCENT(forecast->hit_count, samples),
                   BAR(forecast->hit_count, samples, BAR_COLUMNS),
                   samples < AMPLE_SAMPLES ? "  (rough)" : "");
        else
            printf("%9s  too few reads yet\n", "-");
    }
    putchar('\n');
}

/* The smallest size that does about as well as any, or NULL if nothing is known. */
static const struct steer_forecast *find_enough(const struct steer_advice *advice)
{
    double best = 0;

    for (unsigned i = 0; i < advice->count; i++)
        if (ratio_of(&advice->forecasts[i]) > best)
            best = ratio_of(&advice->forecasts[i]);
    for (const struct steer_forecast *at = advice->forecasts;
         at < advice->forecasts + advice->count; at++)
        if (is_known(at) && ratio_of(at) > best - NEGLIGIBLE_GAIN)
            return at;
    return NULL;
}

static void print_verdict(const struct steer_advice *advice, uint64_t capacity_bytes)
{
    const struct steer_forecast *enough = find_enough(advice);

    if (!enough)
        puts("Run the workload, then ask again.");
    else if (ratio_of(enough) < NEGLIGIBLE_GAIN)
        puts("No size here would help so far: hardly a page was read again soon enough.");
    else if (enough->size_bytes > capacity_bytes)
        printf("More memory would help: %s gives %s.\n", SIZE(enough->size_bytes),
               PERCENT(enough->hit_count, enough->sampled_count));
    else if (enough->size_bytes < capacity_bytes)
        printf("Less memory would do: %s is within a point of the best.\n",
               SIZE(enough->size_bytes));
    else
        puts("The budget suits these reads: more would gain under a point.");
}

bool run_advise(const struct request *request)
{
    const struct mount *mount = mount_named(request->operands[0]);
    struct steer_advice advice = {0};
    json_t *figures;

    if (!mount)
        return false;
    int error = mount_steer(mount, STEER_ADVISE, &advice);
    if (!error)
        error = figures_read(mount, &figures);
    if (error)
        return mount_complain(mount, error);
    advice.count = min_u64(advice.count, STEER_ADVISED_SIZES);

    uint64_t capacity_bytes = figure(figures, "capacity_bytes");
    if (request->wants_json) {
        print_json(&advice, capacity_bytes);
    } else {
        print_table(&advice, capacity_bytes);
        print_verdict(&advice, capacity_bytes);
        if (figure(figures, "counted_seconds") == figure(figures, "uptime_seconds"))
            puts("The cold start counts too. To leave it out, reset once the cache is warm.");
        if (figures_miss_kernel_hits(figures))
            puts("Reads that the kernel's cache answered are not included, so keep a margin.");
    }
    json_decref(figures);
    return true;
}
