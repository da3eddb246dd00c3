/* advise: the daemon's forecasts as a table, and what follows from them. */
#include <inttypes.h>

#include "base/ioctls.h"
#include "base/units.h"
#include "commands.h"
#include "console.h"
#include "format.h"
#include "metrics.h"

/* A gain of less than this in the hit ratio is not worth any memory. */
#define NEGLIGIBLE_GAIN 0.01

enum {
    FEWEST_SAMPLES = 100,
    AMPLE_SAMPLES = 2000, /* at which the standard error of a share is about a point */
    BAR_COLUMNS = 40
};

static bool is_known(const struct control_forecast *forecast)
{
    return forecast->sampled_count >= FEWEST_SAMPLES;
}

static double ratio_of(const struct control_forecast *forecast)
{
    return is_known(forecast) ? (double)forecast->hit_count / (double)forecast->sampled_count : 0;
}

static void print_json(const struct control_advice *advice, const json_t *metrics)
{
    uint64_t hits = metrics_all_hits(metrics);
    uint64_t requests = max_u64(hits + metric(metrics, "misses"), 1);

    printf("{\"hit_ratio_estimate\": %.6f, \"capacity_bytes\": %" PRIu64 ", \"requests\": %" PRIu64
           ", \"forecasts\": [",
           (double)hits / (double)requests, metric(metrics, "capacity_bytes"),
           advice->request_count);
    for (unsigned i = 0; i < advice->count; i++) {
        const struct control_forecast *forecast = &advice->forecasts[i];
        printf("%s\n  {\"size_bytes\": %" PRIu64 ", \"samples\": %" PRIu64 ", \"hit_ratio\": ",
               i ? "," : "", forecast->size_bytes, forecast->sampled_count);
        if (is_known(forecast))
            printf("%.6f}", ratio_of(forecast));
        else
            fputs("null}", stdout);
    }
    puts("]}");
}

static void print_table(const struct control_advice *advice, uint64_t capacity_bytes)
{
    printf("Expected of the %s pages read since the last mount, reset or resize:\n\n",
           NUMBER(advice->request_count));
    printf("    %9s  %s\n", "SIZE", "HIT RATIO");
    for (unsigned i = 0; i < advice->count; i++) {
        const struct control_forecast *forecast = &advice->forecasts[i];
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
static const struct control_forecast *find_enough(const struct control_advice *advice)
{
    double best = 0;

    for (unsigned i = 0; i < advice->count; i++)
        if (ratio_of(&advice->forecasts[i]) > best)
            best = ratio_of(&advice->forecasts[i]);
    for (const struct control_forecast *at = advice->forecasts;
         at < advice->forecasts + advice->count; at++)
        if (is_known(at) && ratio_of(at) > best - NEGLIGIBLE_GAIN)
            return at;
    return NULL;
}

static void print_verdict(const struct control_advice *advice, uint64_t capacity_bytes)
{
    const struct control_forecast *enough = find_enough(advice);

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
    struct control_advice advice = {0};
    json_t *metrics;

    if (!mount)
        return false;
    int error = mount_ioctl(mount, CONTROL_ADVISE, &advice);
    if (!error)
        error = metrics_read(mount, &metrics);
    if (error)
        return mount_complain(mount, error);
    advice.count = min_u64(advice.count, CONTROL_ADVISED_SIZES);

    uint64_t capacity_bytes = metric(metrics, "capacity_bytes");
    if (request->wants_json) {
        print_json(&advice, metrics);
    } else {
        uint64_t hits = metrics_all_hits(metrics);
        printf("Hit ratio so far: %s%s\n", PERCENT(hits, hits + metric(metrics, "misses")),
               metrics_hits_caveat(metrics));
        print_table(&advice, capacity_bytes);
        print_verdict(&advice, capacity_bytes);
        if (metric(metrics, "counted_seconds") == metric(metrics, "uptime_seconds"))
            puts("The cold start counts too. To leave it out, reset once the cache is warm.");
        if (*metrics_hits_caveat(metrics))
            puts("The kernel's cache answered some reads, so smaller sizes are less certain.");
    }
    json_decref(metrics);
    return true;
}
