/* The engine for hosts that forbid io_uring: one blocking preadv a thread. */
#include <errno.h>
#include <stdlib.h>

#include "backing/engine.h"
#include "base/clock.h"

struct thread_engine {
    struct engine engine;
    struct workers *workers;
};

static struct workers *workers_of(struct engine *engine)
{
    return container_of(engine, struct thread_engine, engine)->workers;
}

static void run_transfer(struct job *job)
{
    struct transfer *transfer = container_of(job, struct transfer, job);
    int fd = transfer->source->fd;
    int result;

    do {
        transfer->issued_ns = clock_now_ns();
        result = or_errno(preadv(fd, transfer->parts, transfer->part_count,
                                 (off_t)(transfer->offset + transfer->read_bytes)));
    } while (transfer_advance(transfer, result));
    transfer_finish(transfer);
}

static void submit(struct engine *engine, struct transfer *transfer)
{
    workers_submit(workers_of(engine), &transfer->job, run_transfer);
}

static void destroy(struct engine *engine)
{
    workers_destroy(workers_of(engine));
    free(engine);
}

int engine_create_threads(struct engine **engine)
{
    struct thread_engine *threads = malloc(sizeof(*threads));
    struct workers *workers = threads ? workers_create("crema-read", ENGINE_DEPTH, 0) : NULL;
    if (!workers) {
        free(threads);
        return -ENOMEM;
    }
    *threads = (struct thread_engine){
        .engine = {.name = "threads", .kind = ENGINE_THREADS, .submit = submit, .destroy = destroy},
        .workers = workers,
    };
    *engine = &threads->engine;
    return 0;
}
