#include "watch.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"

#define LOAD_METRIC "cremafs_backing_read_duration_seconds"

/* The mean in stats.json is rounded, too coarsely to tell that of one interval from it. */
static int read_load_totals(const struct mount *mount, struct watch_sample *sample)
{
    static const char sum[] = LOAD_METRIC "_sum ";
    static const char count[] = LOAD_METRIC "_count ";
    char line[256];

    int fd = mount_open_control(mount, "metrics");
    if (fd < 0)
        return fd;
    FILE *metrics = fdopen(fd, "r");
    if (!metrics) {
        close(fd);
        return -ENOMEM;
    }
    while (fgets(line, sizeof(line), metrics)) {
        if (strncmp(line, sum, strlen(sum)) == 0)
            sample->load_ns = (uint64_t)(strtod(line + strlen(sum), NULL) * SECOND_NS);
        else if (strncmp(line, count, strlen(count)) == 0)
            sample->load_count = strtoull(line + strlen(count), NULL, 10);
    }
    fclose(metrics);
    return 0;
}

int sample_take(const struct mount *mount, struct watch_sample *sample)
{
    struct control_hot_files *hottest = &sample->hottest;

    *sample = (struct watch_sample){0};
    sample->hottest_error = mount_ioctl(mount, CONTROL_HOTTEST, hottest);
    hottest->count = sample->hottest_error ? 0 : min_u64(hottest->count, CONTROL_HOTTEST_FILES);
    for (unsigned i = 0; i < hottest->count; i++)
        hottest->files[i].path[CONTROL_PATH_BYTES - 1] = '\0';
    int error = read_load_totals(mount, sample);
    if (!error)
        error = metrics_read(mount, &sample->metrics);
    sample->taken_ns = clock_now_ns();
    return error;
}

void watch_add(struct watch *watch, const struct watch_sample *sample)
{
    json_decref(watch->earlier.metrics);
    watch->earlier = watch->latest;
    watch->latest = *sample;
    if (!watch->earlier.metrics)
        return;
    uint64_t hits = watch_growth(watch, "hits") + watch_growth(watch, "kernel_hits_estimate");
    watch->intervals[watch->interval_count++ % WATCH_HISTORY] =
        (struct interval){hits, hits + watch_growth(watch, "misses")};
}

void watch_free(struct watch *watch)
{
    json_decref(watch->earlier.metrics);
    json_decref(watch->latest.metrics);
}

struct interval watch_interval(const struct watch *watch, uint64_t intervals_back)
{
    if (intervals_back >= min_u64(watch->interval_count, WATCH_HISTORY))
        return (struct interval){0};
    return watch->intervals[(watch->interval_count - 1 - intervals_back) % WATCH_HISTORY];
}

uint64_t watch_growth(const struct watch *watch, const char *key)
{
    uint64_t before = metric(watch->earlier.metrics, key);
    uint64_t now = metric(watch->latest.metrics, key);

    if (!watch->earlier.metrics)
        return 0;
    return now < before ? now : now - before; /* a total falls only by a reset */
}

uint64_t watch_rate(const struct watch *watch, const char *key)
{
    uint64_t elapsed_ns = max_u64(watch->latest.taken_ns - watch->earlier.taken_ns, 1);

    return (uint64_t)((double)watch_growth(watch, key) * SECOND_NS / (double)elapsed_ns);
}

uint64_t watch_mean_load_ns(const struct watch *watch)
{
    const struct watch_sample *earlier = &watch->earlier;
    const struct watch_sample *latest = &watch->latest;

    if (!earlier->metrics || latest->load_count <= earlier->load_count)
        return 0;
    return (latest->load_ns - earlier->load_ns) / (latest->load_count - earlier->load_count);
}
