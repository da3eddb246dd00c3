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
    MIN_THREADS = 2,
    MAX_THREADS = 8,
    BACKLOG_REQUESTS = 4, /* found waiting one after another, they call for another thread */
    MAX_SPIN_CREDIT = 8
};

struct server {
    struct loop *loop;
    pthread_t thread;
    char *buffer;
    unsigned backlog;
    int spin_credit; /* rises when a request follows a reply closely, and falls when none does */
};

struct loop {
    struct session *session;
    int ended_fd;
    bool may_spin;
    atomic_int error;
    atomic_bool is_stopping, has_turned;
    atomic_uint awake_count; /* never 0 */
    sem_t wake_calls;
    unsigned server_count;
    struct server servers[MAX_THREADS];
};

/* Sleeps until another thread calls for help, unless this is the last one awake. */
static bool rest(struct loop *loop)
{
    unsigned awake = loop->awake_count;
    do {
        if (awake == 1)
            return false;
    } while (!atomic_compare_exchange_weak(&loop->awake_count, &awake, awake - 1));
    while (sem_wait(&loop->wake_calls) < 0)
        continue;
    return true;
}

static void call_for_help(struct loop *loop)
{
    unsigned awake = loop->awake_count;
    if (awake < loop->server_count &&
        atomic_compare_exchange_strong(&loop->awake_count, &awake, awake + 1))
        sem_post(&loop->wake_calls);
}

static int spin(struct server *server, uint64_t until_ns)
{
    int size = -EAGAIN;
    while (size == -EAGAIN && clock_now_ns() < until_ns) {
        sched_yield();
        size = session_receive(server->loop->session, server->buffer);
    }
    return size;
}

static int await_request(struct server *server, bool has_replied)
{
    struct loop *loop = server->loop;
    if (rest(loop))
        return -EAGAIN;

    uint64_t until_ns = clock_now_ns() + SPIN_NS;
    int size =
        has_replied && loop->may_spin && server->spin_credit > 0 ? spin(server, until_ns) : -EAGAIN;
    if (size == -EAGAIN) {
        struct pollfd events[] = {{.fd = loop->session->device_fd, .events = POLLIN},
                                  {.fd = loop->ended_fd, .events = POLLIN}};
        poll(events, COUNT_OF(events), -1);
        size = session_receive(loop->session, server->buffer);
    }
    if (has_replied && clock_now_ns() < until_ns)
        server->spin_credit += server->spin_credit < MAX_SPIN_CREDIT;
    else if (has_replied)
        server->spin_credit -= server->spin_credit > 0;
    return size;
}

static int next_request(struct server *server, bool has_replied)
{
    int size = session_receive(server->loop->session, server->buffer);
    if (size == -EAGAIN) {
        server->backlog = 0;
        return await_request(server, has_replied);
    }
    /* Requests that are only handed on are quick, and need no second thread. */
    if (has_replied && ++server->backlog >= BACKLOG_REQUESTS)
        call_for_help(server->loop);
    return size;
}

static void end(struct loop *loop)
{
    loop->is_stopping = true;
    eventfd_write(loop->ended_fd, 1);
    for (size_t i = 0; i < MAX_THREADS; i++)
        sem_post(&loop->wake_calls);
}

static void *serve(void *argument)
{
    struct server *server = argument;
    struct loop *loop = server->loop;
    bool has_replied = false;
    int size = -EAGAIN;

    thread_prefer_latency();
    while (!loop->is_stopping && (size > 0 || size == -EAGAIN)) {
        size = next_request(server, has_replied);
        has_replied = size > 0 && session_handle(loop->session, server->buffer, size);
        if (!loop->has_turned) /* so that the cache line stays shared */
            loop->has_turned = true;
    }
    if (size < 0 && size != -EAGAIN && size != -ENODEV)
        loop->error = size;
    end(loop);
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
    int error = thread_start(&server->thread, "crema-request", serve, server);
    if (error)
        server->loop = NULL;
    return error;
}

int loop_start(struct session *session, struct loop **loop)
{
    struct loop *started = calloc(1, sizeof(*started));
    if (!started)
        return -ENOMEM;
    unsigned cpus = usable_cpus();
    started->session = session;
    started->may_spin = cpus > 1;
    started->awake_count = started->server_count = max_u64(MIN_THREADS, min_u64(cpus, MAX_THREADS));
    sem_init(&started->wake_calls, 0, 0);
    started->ended_fd = or_errno(eventfd(0, EFD_CLOEXEC));
    int error = started->ended_fd < 0 ? started->ended_fd : 0;
    for (unsigned i = 0; !error && i < started->server_count; i++)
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
    if (atomic_exchange(&loop->has_turned, false))
        return true;
    /* This ends the watcher's poll. Those that rest sleep on, as they would through a request. */
    for (unsigned i = 0; i < loop->server_count; i++)
        pthread_kill(loop->servers[i].thread, WAKE_SIGNAL);
    return false;
}

int loop_stop(struct loop *loop)
{
    end(loop);
    for (struct server *server = loop->servers; server < loop->servers + MAX_THREADS; server++) {
        if (server->loop)
            pthread_join(server->thread, NULL);
        free(server->buffer);
    }
    int error = loop->error;
    if (loop->ended_fd >= 0)
        close(loop->ended_fd);
    sem_destroy(&loop->wake_calls);
    free(loop);
    return error;
}
