#include "metrics.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

struct source {
    int fd, error;
};

static size_t read_more(void *buffer, size_t size, void *context)
{
    struct source *source = context;
    ssize_t length = TEMP_FAILURE_RETRY(read(source->fd, buffer, size));

    if (length < 0)
        source->error = -errno;
    return length;
}

int metrics_read(const struct mount *mount, json_t **metrics)
{
    struct source source = {mount_open_control(mount, "stats.json"), -EBADMSG};

    *metrics = NULL;
    if (source.fd < 0)
        return source.fd;
    *metrics = json_load_callback(read_more, &source, 0, NULL);
    close(source.fd);
    return *metrics ? 0 : source.error;
}

uint64_t metric(const json_t *metrics, const char *key)
{
    return json_integer_value(json_object_get(metrics, key));
}

const char *metric_word(const json_t *metrics, const char *key)
{
    const char *word = json_string_value(json_object_get(metrics, key));

    /* Words are printed as they are, so one that is more than a word is dropped. */
    return word && !word[strspn(word, "abcdefghijklmnopqrstuvwxyz0123456789_")] ? word : "";
}

uint64_t metrics_all_hits(const json_t *metrics)
{
    return metric(metrics, "hits") + metric(metrics, "kernel_hits_estimate");
}

const char *metrics_hits_caveat(const json_t *metrics)
{
    return strcmp(metric_word(metrics, "hit_ratio_kind"), "lower_bound") == 0 ? " (estimate)" : "";
}
