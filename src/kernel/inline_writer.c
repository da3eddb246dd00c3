#include "kernel/inline_writer.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/epoll.h>
#include <unistd.h>

enum {
    MAX_WRITERS = 16,
    CALL_THREADS_PER_WRITER = 4,
    PATIENCE_MS = 50
};

static _Thread_local bool may_run_write; /* the request that it is dispatching */

static bool join_queue(int epoll_fd, int device_fd)
{
    struct epoll_event event = {.events = EPOLLIN | EPOLLEXCLUSIVE};
    return epoll_ctl(epoll_fd, EPOLL_CTL_ADD, device_fd, &event) == 0;
}

/* Returns an epoll at the end of the device's queue, or -1. */
static int open_epoll(int device_fd)
{
    int epoll_fd = epoll_create1(EPOLL_CLOEXEC);
    if (epoll_fd < 0 || join_queue(epoll_fd, device_fd))
        return epoll_fd;
    close(epoll_fd);
    return -1;
}

int inline_writers_open(struct inline_writers *writers, struct kernel *kernel)
{
    /* Only from Linux 6.6 on: an older epoll may spend two requests' wake-ups on one writer. */
    const struct connection *connection = &kernel->connection;
    writers->loop_epoll_fd = connection->can_map_direct ? open_epoll(connection->fd) : -1;
    writers->kernel = writers->loop_epoll_fd < 0 ? NULL : kernel;
    return writers->kernel ? writers->loop_epoll_fd : connection->fd;
}

void inline_writers_close(struct inline_writers *writers)
{
    if (writers->kernel)
        close(writers->loop_epoll_fd);
}

/*
 * The loop must leave the queue to rejoin at its end, so it is registered under a dup meanwhile,
 * and stays so if it cannot rejoin. The dup is closed, or it would keep the connection open.
 */
static bool put_loop_last(const struct inline_writers *writers)
{
    int epoll_fd = writers->loop_epoll_fd;
    int copy = fcntl(writers->kernel->connection.fd, F_DUPFD_CLOEXEC, 0);
    if (copy < 0)
        return false;
    bool is_last = join_queue(epoll_fd, copy);
    if (is_last) {
        epoll_ctl(epoll_fd, EPOLL_CTL_DEL, writers->kernel->connection.fd, NULL);
        if (join_queue(epoll_fd, writers->kernel->connection.fd))
            epoll_ctl(epoll_fd, EPOLL_CTL_DEL, copy, NULL);
    }
    close(copy);
    return is_last;
}

/* An epoll looks at the device when it joins the queue. */
void inline_writers_wake_loop(struct inline_writers *writers)
{
    lock_take(&writers->lock);
    if (writers->kernel)
        put_loop_last(writers);
    lock_release(&writers->lock);
}

/* Returns the new writer's epoll, or -1. */
static int enlist(struct inline_writers *writers, unsigned most)
{
    lock_take(&writers->lock);
    int epoll_fd = writers->count < most ? open_epoll(writers->kernel->connection.fd) : -1;
    if (epoll_fd >= 0 && !put_loop_last(writers)) {
        close(epoll_fd);
        epoll_fd = -1;
    }
    writers->count += epoll_fd >= 0;
    lock_release(&writers->lock);
    return epoll_fd;
}

static void retire(struct inline_writers *writers, int epoll_fd)
{
    close(epoll_fd);
    lock_take(&writers->lock);
    writers->count--;
    lock_release(&writers->lock);
}

/* Returns whether it was a write. The loop meets the device's errors too, and acts on them. */
static bool serve_next(struct kernel *kernel, int epoll_fd, char *buffer)
{
    /* However the wait ends, it may have used up a request's one wake-up, so a read follows. */
    epoll_wait(epoll_fd, &(struct epoll_event){0}, 1, PATIENCE_MS);
    int size = kernel_read_request(kernel, buffer);
    if (size < 0)
        return false;
    bool is_write = ((const struct fuse_in_header *)buffer)->opcode == FUSE_WRITE;
    may_run_write = true;
    kernel_dispatch(kernel, buffer, size);
    if (may_run_write)
        kernel_end_request(kernel);
    may_run_write = false;
    return is_write;
}

void inline_writer_serve(struct inline_writers *writers, struct payloads *payloads)
{
    struct kernel *kernel = writers->kernel;
    int epoll_fd = kernel ? enlist(writers, min_u64(MAX_WRITERS, kernel->pools->call_slots /
                                                                     CALL_THREADS_PER_WRITER))
                          : -1;
    if (epoll_fd < 0)
        return;
    char *buffer = payload_request_buffer(payloads);
    thread_prefer_throughput();
    while (buffer && !kernel->pools->is_stopping && !kernel->sole_reader &&
           serve_next(kernel, epoll_fd, buffer))
        continue;
    thread_prefer_latency();
    payload_free(payloads, buffer);
    retire(writers, epoll_fd);
}

bool inline_writer_is_this_thread(void)
{
    return may_run_write;
}

void inline_writer_take_request(struct kernel *kernel)
{
    may_run_write = false;
    kernel_end_request(kernel);
}
