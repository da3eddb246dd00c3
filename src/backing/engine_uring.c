/*
 * The io_uring engine. One thread owns the ring: kernel workers belong to the thread that
 * submitted, and completions interrupt it, so request threads only queue and ring a bell.
 */
#include <errno.h>
#include <fcntl.h>
#include <liburing.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "backing/engine.h"
#include "base/clock.h"

/* Each operation in flight has a slot, whose index is its user data. One more is the bell's. */
enum {
    BELL = ENGINE_DEPTH,
    RING_ENTRIES = 2 * ENGINE_DEPTH
};

/* Reads for a transfer, then drops the backing's kernel copy of what was read. */
struct slot {
    struct transfer *transfer;   /* while reading */
    struct descriptor *dropping; /* afterwards */
};

struct uring_engine {
    struct engine engine;
    pthread_t thread;
    int bell_fd;

    /* The ring thread's own. */
    struct io_uring ring;
    struct slot slots[ENGINE_DEPTH];
    unsigned free_slots[ENGINE_DEPTH], free_count;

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

static void label(struct io_uring_sqe *entry, unsigned index)
{
    io_uring_sqe_set_data64(entry, index);
    /* Tried inline, an operation on FUSE or NFS would put this thread to sleep. */
    if (index != BELL)
        io_uring_sqe_set_flags(entry, IOSQE_ASYNC);
}

static void listen_for_bell(struct uring_engine *uring)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
    io_uring_prep_poll_add(entry, uring->bell_fd, POLLIN);
    label(entry, BELL);
}

static void issue_read(struct uring_engine *uring, unsigned index)
{
    struct transfer *transfer = uring->slots[index].transfer;
    struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
    transfer->issued_ns = clock_now_ns();
    io_uring_prep_readv(entry, transfer->source->fd, transfer->parts, transfer->part_count,
                        transfer->offset + transfer->read_bytes);
    label(entry, index);
}

static void issue_drop(struct uring_engine *uring, unsigned index, const struct transfer *transfer)
{
    struct io_uring_sqe *entry = io_uring_get_sqe(&uring->ring);
    uring->slots[index].dropping = descriptor_get(transfer->source);
    io_uring_prep_fadvise(entry, transfer->source->fd, transfer->offset,
                          (off_t)transfer->read_bytes, POSIX_FADV_DONTNEED);
    label(entry, index);
}

static void complete(struct uring_engine *uring, unsigned index, int result)
{
    struct slot *slot = &uring->slots[index];
    struct transfer *transfer = slot->transfer;

    if (transfer && transfer_advance(transfer, result)) {
        issue_read(uring, index);
        return;
    }
    descriptor_put(slot->dropping);
    *slot = (struct slot){0};
    if (transfer && transfer->read_bytes)
        issue_drop(uring, index, transfer);
    else
        uring->free_slots[uring->free_count++] = index;
    if (transfer)
        transfer->done(transfer);
}

static void reap(struct uring_engine *uring)
{
    for (struct io_uring_cqe *event; io_uring_peek_cqe(&uring->ring, &event) == 0;) {
        unsigned index = io_uring_cqe_get_data64(event);
        int result = event->res;
        io_uring_cqe_seen(&uring->ring, event);
        if (index == BELL) {
            eventfd_t rings;
            eventfd_read(uring->bell_fd, &rings);
            listen_for_bell(uring);
        } else {
            complete(uring, index, result);
        }
    }
}

/* Returns false when it is time to stop. */
static bool issue_queued(struct uring_engine *uring)
{
    pthread_mutex_lock(&uring->lock);
    while (uring->free_count > 0 && !list_is_empty(&uring->queue)) {
        unsigned index = uring->free_slots[--uring->free_count];
        uring->slots[index].transfer =
            container_of(list_pop(&uring->queue), struct transfer, job.link);
        issue_read(uring, index);
    }
    uring->wants_bell = true;
    uring->is_idle = uring->free_count == ENGINE_DEPTH;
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
    for (; uring->free_count < ENGINE_DEPTH; uring->free_count++)
        uring->free_slots[uring->free_count] = uring->free_count;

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
