/*
 * The io_uring engine. One thread owns the ring: kernel workers belong to the thread that
 * submitted, and completions interrupt it, so request threads only queue and ring a bell.
 */
#include <errno.h>
#include <liburing.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "backing/engine.h"
#include "base/clock.h"

enum {
    RING_ENTRIES = 2 * ENGINE_DEPTH
};

struct uring_engine {
    struct engine engine;
    pthread_t thread;
    int bell_fd;

    /* The ring thread's own. */
    struct io_uring ring;
    unsigned in_flight;

    pthread_mutex_t lock; /* guards the rest */
    pthread_cond_t went_idle;
    struct list queue;
    bool wants_bell; /* the thread may sleep before it looks at the queue again */
    bool is_idle, stopping;
};

static struct uring_engine *uring_of(struct engine *engine)
{
    return container_of(engine, struct uring_engine, engine);
}

/* The bell is the one operation without a transfer. */
static void listen_for_bell(struct uring_engine *uring)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
    io_uring_prep_poll_add(entry, uring->bell_fd, POLLIN);
    io_uring_sqe_set_data(entry, NULL);
}

static void issue_read(struct uring_engine *uring, struct transfer *transfer)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
    transfer->issued_ns = clock_now_ns();
    io_uring_prep_readv(entry, transfer->source->fd, transfer->parts, transfer->part_count,
                        transfer->offset + transfer->read_bytes);
    io_uring_sqe_set_data(entry, transfer);
    /* Tried inline, a read from FUSE or NFS would put this thread to sleep. */
    if (!transfer->is_direct)
        io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
}

static void reap(struct uring_engine *uring)
{
    for (struct io_uring_cqe *event; io_uring_peek_cqe(&uring->ring, &event) == 0;) {
        struct transfer *transfer = io_uring_cqe_get_data(event);
        int result = event->res;
        io_uring_cqe_seen(&uring->ring, event);
        if (!transfer) {
            eventfd_t rings;
            eventfd_read(uring->bell_fd, &rings);
            listen_for_bell(uring);
        } else if (transfer_advance(transfer, result)) {
            issue_read(uring, transfer);
        } else {
            uring->in_flight--;
            transfer_finish(transfer);
        }
    }
}

/* Returns false when it is time to stop. */
static bool issue_queued(struct uring_engine *uring)
{
    pthread_mutex_lock(&uring->lock);
    for (; uring->in_flight < ENGINE_DEPTH && !list_is_empty(&uring->queue); uring->in_flight++)
        issue_read(uring, container_of(list_pop(&uring->queue), struct transfer, job.link));
    uring->wants_bell = true;
    uring->is_idle = uring->in_flight == 0;
    if (uring->is_idle)
        pthread_cond_broadcast(&uring->went_idle);
    bool stop = uring->is_idle && uring->stopping;
    pthread_mutex_unlock(&uring->lock);
    return !stop;
}

static void *run_ring(void *argument)
{
    struct uring_engine *uring = argument;
    /* The default, four workers a CPU, would cap the reads in flight. */
    unsigned workers[2] = {ENGINE_DEPTH, ENGINE_DEPTH};

    thread_prefer_latency();
    listen_for_bell(uring);
    io_uring_submit(&uring->ring);
    io_uring_register_iowq_max_workers(&uring->ring, workers);
    while (issue_queued(uring)) {
        int result = io_uring_submit_and_wait(&uring->ring, 1);
        if (result < 0 && result != -EINTR) /* short of memory: the entries stay queued */
            clock_sleep(MILLISECOND_NS);
        reap(uring);
    }
    return NULL;
}

static void submit(struct engine *engine, struct transfer *transfer)
{
    struct uring_engine *uring = uring_of(engine);
    pthread_mutex_lock(&uring->lock);
    list_append(&uring->queue, &transfer->job.link);
    bool must_ring = uring->wants_bell;
    uring->wants_bell = uring->is_idle = false;
    pthread_mutex_unlock(&uring->lock);
    if (must_ring)
        eventfd_write(uring->bell_fd, 1);
}

static bool drain(struct engine *engine, uint64_t deadline_ns)
{
    struct uring_engine *uring = uring_of(engine);
    pthread_mutex_lock(&uring->lock);
    while (!uring->is_idle && clock_wait_until(&uring->went_idle, &uring->lock, deadline_ns))
        continue;
    bool drained = uring->is_idle;
    pthread_mutex_unlock(&uring->lock);
    return drained;
}

static void release(struct uring_engine *uring)
{
    io_uring_queue_exit(&uring->ring);
    if (uring->bell_fd >= 0)
        close(uring->bell_fd);
    free(uring);
}

static void destroy(struct engine *engine)
{
    struct uring_engine *uring = uring_of(engine);
    pthread_mutex_lock(&uring->lock);
    uring->stopping = true;
    pthread_mutex_unlock(&uring->lock);
    eventfd_write(uring->bell_fd, 1);
    pthread_join(uring->thread, NULL);
    release(uring);
}

/* A filter may allow the ring and forbid its use, and kernels before 5.6 lack our operations. */
static int try_ring(struct io_uring *ring)
{
    struct io_uring_cqe *event;
    struct io_uring_sqe *entry = io_uring_get_sqe(ring);
    io_uring_prep_nop(entry);
    io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
    int result = io_uring_submit(ring);
    if (result >= 0)
        result = io_uring_wait_cqe(ring, &event);
    if (result < 0)
        return result;
    result = event->res;
    io_uring_cqe_seen(ring, event);
    return result;
}

int engine_create_uring(struct engine **engine)
{
    struct uring_engine *uring = calloc(1, sizeof(*uring));
    if (!uring)
        return -ENOMEM;
    int error = io_uring_queue_init(RING_ENTRIES, &uring->ring, 0);
    if (error) {
        free(uring);
        return error;
    }
    uring->engine =
        (struct engine){.name = "io_uring", .submit = submit, .drain = drain, .destroy = destroy};
    pthread_mutex_init(&uring->lock, NULL);
    pthread_cond_init(&uring->went_idle, NULL);
    list_init(&uring->queue);

    uring->bell_fd = or_errno(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    error = uring->bell_fd < 0 ? uring->bell_fd : try_ring(&uring->ring);
    if (!error)
        error = thread_start(&uring->thread, "crema-ring", run_ring, uring);
    if (error) {
        release(uring);
        return error;
    }
    *engine = &uring->engine;
    return 0;
}
