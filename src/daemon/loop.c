#include "daemon/loop.h"

#include <errno.h>
#include <poll.h>
#include <sched.h>
#include <semaphore.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"

/* About what a caller needs to wake up and ask again. */
#define SPIN_NS (60 * MICROSECOND_NS)

enum {
    MAX_THREADS = 8,
    BACKLOG_REQUESTS = 4, /* found waiting one after another, they call for a helper */
    BATCHED_REQUESTS = 8, /* whose reads of the disk tier are started together */
    MAX_SPIN_CREDIT = 8,
    RETRY_MS = 1
};

struct server {
    struct loop *loop; /* NULL unless its thread was started */
    pthread_t thread;
    char *buffer;
    bool has_replied; /* to its last request */
    unsigned backlog;
};

struct loop {
    struct session *session;
    int requests_fd;          /* readable when a request waits */
    int ended_fd, rousing_fd; /* the second ends one sleep of the watcher */
    atomic_int error;
    atomic_bool is_stopping, has_turned;
    atomic_int resting_count; /* of helpers that nobody has called yet */
    sem_t help_wanted, watch_ended;
    bool may_spin;
    int spin_credit; /* the watcher's own: rises when a request follows a reply closely */
    struct server servers[MAX_THREADS]; /* the watcher, then the helpers */
};

static void end(struct loop *loop)
{
    loop->is_stopping = true;
    eventfd_write(loop->ended_fd, 1);
    eventfd_write(loop->rousing_fd, 1);
    for (size_t i = 0; i < MAX_THREADS; i++)
        sem_post(&loop->help_wanted);
}

static void call_for_help(struct loop *loop)
{
    int resting = loop->resting_count;
    if (resting > 0 && atomic_compare_exchange_strong(&loop->resting_count, &resting, resting - 1))
        sem_post(&loop->help_wanted);
}

/* Returns false if no request was waiting. */
static bool serve_one(struct server *server)
{
    struct loop *loop = server->loop;
    int result = session_serve(loop->session, server->buffer);
    if (result < 0) {
        server->backlog = 0;
        if (result != -EAGAIN && result != -ENODEV)
            loop->error = result;
        if (result != -EAGAIN)
            end(loop);
        return false;
    }
    /* Requests that are only handed on are quick, and need no helper. */
    if (server->has_replied && ++server->backlog >= BACKLOG_REQUESTS)
        call_for_help(loop);
    server->has_replied = result;
    return true;
}

static void *help(void *argument)
{
    struct server *server = argument;
    struct loop *loop = server->loop;

    thread_prefer_latency();
    while (!loop->is_stopping) {
        loop->resting_count++;
        while (sem_wait(&loop->help_wanted) < 0)
            continue;
        while (!loop->is_stopping && serve_one(server))
            continue;
    }
    return NULL;
}

/* Ends at a reply, which may have taken long enough for the backing to deserve a turn. */
static bool serve_batch(struct server *watcher)
{
    if (!watcher->loop->has_turned) /* so that the cache line stays shared */
        watcher->loop->has_turned = true;
    if (!serve_one(watcher))
        return false;
    for (unsigned i = 1; i < BATCHED_REQUESTS && !watcher->has_replied &&
                         !engine_host_is_urgent() && serve_one(watcher);
         i++)
        continue;
    return true;
}

static void sleep_until_needed(const struct loop *loop, bool is_pumped)
{
    /* A hit on the disk has just been answered, and its caller is about to ask again. */
    if (loop->may_spin && clock_now_ns() < engine_host_direct_end_ns() + SPIN_NS) {
        sched_yield();
        return;
    }
    bool is_paused = loop->session->fs->kernel.sole_reader;
    struct pollfd events[] = {{.fd = is_paused ? -1 : loop->requests_fd, .events = POLLIN},
                              {.fd = loop->rousing_fd, .events = POLLIN},
                              {.fd = engine_host_fd(), .events = POLLIN}};
    poll(events, COUNT_OF(events), is_pumped && !is_paused ? -1 : RETRY_MS);
    if (events[1].revents)
        eventfd_read(loop->rousing_fd, &(eventfd_t){0});
}

/* After a reply: polls for the next request while that has been paying, and else sleeps. */
static void await_follower(struct loop *loop, struct server *watcher)
{
    uint64_t until_ns = clock_now_ns() + SPIN_NS;
    bool is_in_time = true;

    do {
        bool is_pumped = engine_host_pump();
        if (is_in_time && loop->may_spin && loop->spin_credit > 0)
            sched_yield();
        else
            sleep_until_needed(loop, is_pumped);
        is_in_time = clock_now_ns() < until_ns;
    } while (!loop->is_stopping && !serve_batch(watcher));

    int credit = loop->spin_credit + (is_in_time ? 1 : -1);
    if (credit >= 0 && credit <= MAX_SPIN_CREDIT)
        loop->spin_credit = credit;
}

static void watch_requests(struct loop *loop, struct server *watcher)
{
    while (!loop->is_stopping) {
        bool is_pumped = engine_host_pump();
        if (serve_batch(watcher))
            continue;
        if (watcher->has_replied)
            await_follower(loop, watcher);
        else
            sleep_until_needed(loop, is_pumped);
    }
}

/* It is never joined, since it stays for its reads of the backing, which may hang. */
static void *watch(void *argument)
{
    struct server *watcher = argument;

    thread_prefer_latency();
    engine_host_begin();
    watch_requests(watcher->loop, watcher);
    sem_post(&watcher->loop->watch_ended);
    engine_host_end();
    return NULL;
}

static unsigned usable_cpus(void)
{
    cpu_set_t cpus;
    return sched_getaffinity(0, sizeof(cpus), &cpus) == 0 ? CPU_COUNT(&cpus) : MAX_THREADS;
}

static int start_server(struct loop *loop, struct server *server)
{
    server->buffer = malloc(REQUEST_BUFFER_BYTES);
    if (!server->buffer)
        return -ENOMEM;
    server->loop = loop;
    int error = server == loop->servers
                    ? thread_start_detached("crema-request", watch, server)
                    : thread_start(&server->thread, "crema-request", help, server);
    if (error)
        server->loop = NULL;
    return error;
}

int loop_start(struct session *session, struct loop **loop)
{
    struct loop *started = calloc(1, sizeof(*started));
    if (!started)
        return -ENOMEM;
    unsigned thread_count = min_u64(usable_cpus(), MAX_THREADS);
    started->session = session;
    started->requests_fd =
        inline_writers_open(&session->fs->ops.inline_writers, &session->fs->kernel);
    started->may_spin = thread_count > 1;
    sem_init(&started->help_wanted, 0, 0);
    sem_init(&started->watch_ended, 0, 0);
    started->ended_fd = or_errno(eventfd(0, EFD_CLOEXEC));
    started->rousing_fd =
        started->ended_fd < 0 ? started->ended_fd : or_errno(eventfd(0, EFD_CLOEXEC));
    int error = started->rousing_fd < 0 ? started->rousing_fd : 0;
    for (unsigned i = 0; !error && i < thread_count; i++)
        error = start_server(started, &started->servers[i]);
    if (error)
        loop_stop(started);
    else
        *loop = started;
    return error;
}

int loop_ended_fd(const struct loop *loop)
{
    return loop->ended_fd;
}

bool loop_has_turned(struct loop *loop)
{
    bool has_turned = atomic_exchange(&loop->has_turned, false);
    if (!has_turned)
        eventfd_write(loop->rousing_fd, 1);
    return has_turned;
}

int loop_stop(struct loop *loop)
{
    end(loop);
    while (loop->servers[0].loop && sem_wait(&loop->watch_ended) < 0)
        continue;
    for (struct server *helper = loop->servers + 1; helper < loop->servers + MAX_THREADS; helper++)
        if (helper->loop)
            pthread_join(helper->thread, NULL);
    for (size_t i = 0; i < MAX_THREADS; i++)
        free(loop->servers[i].buffer);
    int error = loop->error;
    if (loop->ended_fd >= 0)
        close(loop->ended_fd);
    if (loop->rousing_fd >= 0)
        close(loop->rousing_fd);
    free(loop);
    return error;
}
