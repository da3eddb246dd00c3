#include "figures.h"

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

int figures_read(const struct mount *mount, json_t **figures)
{
    struct source source = {mount_open_control(mount, "stats.json"), -EBADMSG};

    *figures = NULL;
    if (source.fd < 0)
        return source.fd;
    *figures = json_load_callback(read_more, &source, 0, NULL);
    close(source.fd);
    return *figures ? 0 : source.error;
}

uint64_t figure(const json_t *figures, const char *key)
{
    return json_integer_value(json_object_get(figures, key));
}

const char *figure_word(const json_t *figures, const char *key)
{
    const char *word = json_string_value(json_object_get(figures, key));

    /* Words are printed as they are, so one that is more than a word is dropped. */
    return word && !word[strspn(word, "abcdefghijklmnopqrstuvwxyz0123456789_")] ? word : "";
}

bool figures_miss_kernel_hits(const json_t *figures)
{
    return strcmp(figure_word(figures, "hit_ratio_kind"), "lower_bound") == 0;
}
