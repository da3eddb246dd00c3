#include "daemon/loop.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <unistd.h>

#include "base/clock.h"

enum {
    MIN_THREADS = 2,
    MAX_THREADS = 8
};

struct server {
    struct loop *loop;
    pthread_t thread;
    char *buffer;
    atomic_bool has_ended;
};

struct loop {
    struct session *session;
    int ended_fd;
    atomic_int error;
    atomic_bool is_stopping;
    unsigned server_count;
    struct server servers[MAX_THREADS];
};

static void *serve(void *argument)
{
    struct server *server = argument;
    struct loop *loop = server->loop;
    int error = 0;

    while (!loop->is_stopping && (!error || error == -EINTR))
        error = session_serve_one(loop->session, server->buffer);
    if (error && error != -EINTR && error != -ENODEV)
        loop->error = error;
    eventfd_write(loop->ended_fd, 1);
    server->has_ended = true;
    return NULL;
}

static unsigned wanted_threads(void)
{
    cpu_set_t cpus;
    unsigned count =
        sched_getaffinity(0, sizeof(cpus), &cpus) == 0 ? CPU_COUNT(&cpus) : MAX_THREADS;
    return max_u64(MIN_THREADS, min_u64(count, MAX_THREADS));
}

static int add_server(struct loop *loop)
{
    struct server *server = &loop->servers[loop->server_count];
    server->loop = loop;
    server->buffer = malloc(REQUEST_BUFFER_BYTES);
    int error =
        server->buffer ? thread_start(&server->thread, "crema-request", serve, server) : -ENOMEM;
    loop->server_count += !error;
    return error;
}

int loop_start(struct session *session, struct loop **loop)
{
    struct loop *started = calloc(1, sizeof(*started));
    if (!started)
        return -ENOMEM;
    started->session = session;
    started->ended_fd = or_errno(eventfd(0, EFD_CLOEXEC));
    int error = started->ended_fd < 0 ? started->ended_fd : 0;
    for (unsigned wanted = wanted_threads(); !error && started->server_count < wanted;)
        error = add_server(started);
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

int loop_stop(struct loop *loop)
{
    loop->is_stopping = true;
    for (struct server *server = loop->servers; server < loop->servers + loop->server_count;
         server++) {
        /* A signal that comes just before the thread blocks is lost, so it is repeated. */
        while (!server->has_ended) {
            pthread_kill(server->thread, WAKE_SIGNAL);
            clock_sleep(MILLISECOND_NS);
        }
        pthread_join(server->thread, NULL);
    }
    for (size_t i = 0; i < MAX_THREADS; i++)
        free(loop->servers[i].buffer);
    int error = loop->error;
    if (loop->ended_fd >= 0)
        close(loop->ended_fd);
    free(loop);
    return error;
}
