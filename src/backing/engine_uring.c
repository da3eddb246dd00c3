/*
 * The io_uring engine. A host thread starts and finishes its own transfers, which saves two
 * hand-overs for each. All others, and the host's overflow, queue for a thread of the engine's.
 */
#include <errno.h>
#include <poll.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "backing/ring.h"
#include "base/units.h"

enum {
    HOST_DEPTH = 64,
    RETRY_MS = 1
};

struct uring_engine {
    struct engine engine;
    pthread_t thread;
    int bell_fd;
    sem_t started;
    int start_error;

    pthread_mutex_t lock; /* guards the rest */
    struct list queue;
    bool wants_bell; /* the thread may sleep before it looks at the queue again */
    bool stopping;
};

/* The ring is made at the first transfer, so that io=threads never touches io_uring. */
static _Thread_local struct {
    bool is_willing;
    struct ring *ring;
} host;

static struct uring_engine *uring_of(struct engine *engine)
{
    return container_of(engine, struct uring_engine, engine);
}

/* Waits for the ring or for `fd`, and returns whether that is readable. */
static bool await_either(const struct ring *ring, int fd, bool is_pumped)
{
    struct pollfd events[] = {{.fd = fd, .events = POLLIN},
                              {.fd = ring_fd(ring), .events = POLLIN}};
    return poll(events, COUNT_OF(events), is_pumped ? -1 : RETRY_MS) > 0 && events[0].revents;
}

void engine_host_begin(void)
{
    host.is_willing = true;
}

int engine_host_fd(void)
{
    return host.ring ? ring_fd(host.ring) : -1;
}

bool engine_host_pump(void)
{
    return !host.ring || ring_pump(host.ring);
}

bool engine_host_is_urgent(void)
{
    return host.ring && ring_is_urgent(host.ring);
}

uint64_t engine_host_direct_end_ns(void)
{
    return host.ring ? ring_direct_end_ns(host.ring) : 0;
}

void engine_host_end(void)
{
    host.is_willing = false;
    while (host.ring && ring_load(host.ring) > 0) {
        bool is_pumped = ring_pump(host.ring);
        if (ring_load(host.ring) > 0)
            await_either(host.ring, -1, is_pumped);
    }
    ring_destroy(host.ring);
    host.ring = NULL;
}

static bool host_has_room(void)
{
    if (host.is_willing && !host.ring)
        host.is_willing = ring_create(HOST_DEPTH, &host.ring) == 0;
    return host.is_willing && ring_load(host.ring) < HOST_DEPTH;
}

/* Returns false when it is time to stop. */
static bool add_queued(struct uring_engine *uring, struct ring *ring, bool *has_added)
{
    pthread_mutex_lock(&uring->lock);
    *has_added = false;
    for (; ring_load(ring) < ENGINE_DEPTH && !list_is_empty(&uring->queue); *has_added = true)
        ring_add(ring, container_of(list_pop(&uring->queue), struct transfer, job.link));
    uring->wants_bell = !*has_added;
    bool stop = uring->stopping && ring_load(ring) == 0;
    pthread_mutex_unlock(&uring->lock);
    return !stop;
}

static void *run_ring(void *argument)
{
    struct uring_engine *uring = argument;
    struct ring *ring = NULL;
    eventfd_t rings;

    thread_prefer_latency();
    uring->start_error = ring_create(ENGINE_DEPTH, &ring);
    sem_post(&uring->started);
    for (bool has_added, is_pumped = true; ring && add_queued(uring, ring, &has_added);) {
        if (!has_added && await_either(ring, uring->bell_fd, is_pumped))
            eventfd_read(uring->bell_fd, &rings);
        is_pumped = ring_pump(ring);
    }
    ring_destroy(ring);
    return NULL;
}

static void submit(struct engine *engine, struct transfer *transfer)
{
    if (host_has_room()) {
        ring_add(host.ring, transfer);
        return;
    }
    struct uring_engine *uring = uring_of(engine);
    pthread_mutex_lock(&uring->lock);
    list_append(&uring->queue, &transfer->job.link);
    bool must_ring = uring->wants_bell;
    uring->wants_bell = false;
    pthread_mutex_unlock(&uring->lock);
    if (must_ring)
        eventfd_write(uring->bell_fd, 1);
}

static void release(struct uring_engine *uring)
{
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

int engine_create_uring(struct engine **engine)
{
    struct uring_engine *uring = calloc(1, sizeof(*uring));
    if (!uring)
        return -ENOMEM;
    uring->engine = (struct engine){
        .name = "io_uring", .kind = ENGINE_URING, .submit = submit, .destroy = destroy};
    pthread_mutex_init(&uring->lock, NULL);
    sem_init(&uring->started, 0, 0);
    list_init(&uring->queue);

    uring->bell_fd = or_errno(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    int error = uring->bell_fd < 0 ? uring->bell_fd
                                   : thread_start(&uring->thread, "crema-ring", run_ring, uring);
    if (error) {
        release(uring);
        return error;
    }
    while (sem_wait(&uring->started) < 0)
        continue;
    error = uring->start_error;
    if (error)
        destroy(&uring->engine);
    else
        *engine = &uring->engine;
    return error;
}
