#include "load.h"

#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "console.h"
#include "format.h"
#include "pool.h"

#define PIECE_BYTES MIB

enum {
    BAR_COLUMNS = 20
};

struct load {
    struct survey *survey;
    uint64_t total_bytes, started_ns;
    _Atomic uint64_t done_bytes;

    pthread_mutex_t lock; /* guards where the next piece starts */
    size_t index;
    uint64_t offset;
};

struct piece {
    struct target *target;
    uint64_t offset, length;
};

struct open_target {
    const struct target *target;
    int fd;
};

static bool take_piece(struct load *load, struct piece *piece)
{
    const struct survey *survey = load->survey;

    *piece = (struct piece){0};
    pthread_mutex_lock(&load->lock);
    while (!piece->target && load->index < survey->count && !survey->is_stopped) {
        struct target *target = survey->targets[load->index];
        uint64_t left = target->residency.size_bytes - load->offset;
        if (left > 0 && !target->has_failed && !target->keeps_changing) {
            *piece = (struct piece){target, load->offset, min_u64(left, PIECE_BYTES)};
            load->offset += piece->length;
        } else {
            load->done_bytes += target->is_repeat ? 0 : left;
            load->index++;
            load->offset = 0;
        }
    }
    pthread_mutex_unlock(&load->lock);
    return piece->target;
}

/* While a file is open, its pieces share one descriptor in the backing. Else each opens its own. */
static void hold_open(struct open_target *held, const struct target *target,
                      struct last_folder *dirfds)
{
    if (held->target == target)
        return;
    if (held->fd >= 0)
        close(held->fd);
    *held = (struct open_target){target, -1};
    int folder_fd =
        target && target->residency.size_bytes > PIECE_BYTES ? dirfd_cache_get(dirfds, target) : -1;
    if (folder_fd >= 0)
        held->fd = openat(folder_fd, target->name,
                          O_RDONLY | O_DIRECT | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY);
}

static void load_on(void *context)
{
    struct load *load = context;
    struct last_folder dirfds = {0};
    struct open_target held = {NULL, -1};

    for (struct piece piece; take_piece(load, &piece);) {
        hold_open(&held, piece.target, &dirfds);
        int error = target_warm(piece.target, &dirfds, piece.offset, piece.length);
        if (error)
            survey_fail(load->survey, piece.target, error);
        load->done_bytes += piece.target->is_repeat ? 0 : piece.length;
    }
    hold_open(&held, NULL, &dirfds);
    dirfd_cache_close(&dirfds);
}

static void describe_load(void *context, char *line, size_t size)
{
    const struct load *load = context;
    uint64_t total = load->total_bytes;
    uint64_t done = min_u64(load->done_bytes, total);
    double rate = (double)done * SECOND_NS / (double)(clock_now_ns() - load->started_ns);

    int length = snprintf(line, size, "%s %6s  %s of %s", BAR(done, total, BAR_COLUMNS),
                          PERCENT(done, total), SIZE(done), SIZE(total));
    if (rate < 1)
        return;
    uint64_t left_seconds = (uint64_t)((double)(total - done) / rate) + 1;
    snprintf(line + length, size - length, "  %s/s  %s left", SIZE((uint64_t)rate),
             TIME(min_u64(left_seconds, FOREVER_NS / SECOND_NS) * SECOND_NS));
}

void load_files(struct survey *survey)
{
    struct load load = {
        .survey = survey,
        .total_bytes = survey_total(survey).size_bytes,
        .started_ns = clock_now_ns(),
        .lock = PTHREAD_MUTEX_INITIALIZER,
    };
    pool_run(&(struct pool){survey->request->jobs, load_on,
                            survey->request->is_quiet ? NULL : describe_load, &load});
    for (size_t i = 0; i < survey->count; i++)
        if (survey->targets[i]->keeps_changing)
            complain_of_file(survey->targets[i]->path, "keeps changing, so it is not cached");
}
