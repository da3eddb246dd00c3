#include "fs/relay.h"

#include <fcntl.h>
#include <linux/fuse.h>
#include <sys/epoll.h>
#include <unistd.h>

#include "fs/state.h"

enum {
    MAX_RELAYS = 16,
    CALL_THREADS_PER_RELAY = 4,
    PATIENCE_MS = 50
};

static _Thread_local bool is_relay;

void relays_init(struct relays *relays)
{
    *relays = (struct relays){.loop_epoll_fd = -1};
    pthread_mutex_init(&relays->lock, NULL);
}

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

void relays_open(struct relays *relays, int device_fd)
{
    relays->device_fd = device_fd;
    relays->loop_epoll_fd = open_epoll(device_fd);
}

void relays_close(struct relays *relays)
{
    if (relays->loop_epoll_fd >= 0)
        close(relays->loop_epoll_fd);
}

/*
 * An entry under a passing copy of the descriptor keeps the loop in the queue meanwhile, and for
 * good if it cannot rejoin. A lasting copy would keep the connection from ending.
 */
static bool put_loop_last(const struct relays *relays)
{
    int epoll_fd = relays->loop_epoll_fd;
    int copy = fcntl(relays->device_fd, F_DUPFD_CLOEXEC, 0);
    if (copy < 0)
        return false;
    bool is_last = join_queue(epoll_fd, copy);
    if (is_last) {
        epoll_ctl(epoll_fd, EPOLL_CTL_DEL, relays->device_fd, NULL);
        if (join_queue(epoll_fd, relays->device_fd))
            epoll_ctl(epoll_fd, EPOLL_CTL_DEL, copy, NULL);
    }
    close(copy);
    return is_last;
}

/* Returns the new relay's epoll, or -1. */
static int enlist(struct relays *relays, unsigned most)
{
    pthread_mutex_lock(&relays->lock);
    int epoll_fd = relays->count < most ? open_epoll(relays->device_fd) : -1;
    if (epoll_fd >= 0 && !put_loop_last(relays)) {
        close(epoll_fd);
        epoll_fd = -1;
    }
    relays->count += epoll_fd >= 0;
    pthread_mutex_unlock(&relays->lock);
    return epoll_fd;
}

static void retire(struct relays *relays, int epoll_fd)
{
    close(epoll_fd);
    pthread_mutex_lock(&relays->lock);
    relays->count--;
    pthread_mutex_unlock(&relays->lock);
}

/* Returns whether it was a write. The loop meets the device's errors too, and acts on them. */
static bool serve_next(struct fs *fs, int epoll_fd, char *buffer)
{
    /* However the wait ends, it may have used up a request's one wake-up, so a read follows. */
    epoll_wait(epoll_fd, &(struct epoll_event){0}, 1, PATIENCE_MS);
    ssize_t size = read(fs->relays.device_fd, buffer, FS_REQUEST_BYTES);
    if (size <= 0)
        return false;
    bool is_write = ((const struct fuse_in_header *)buffer)->opcode == FUSE_WRITE;
    fuse_session_process_buf(fs->session, &(struct fuse_buf){.mem = buffer, .size = size});
    return is_write;
}

void relay_writes(struct fs *fs)
{
    unsigned most = min_u64(MAX_RELAYS, fs->call_thread_count / CALL_THREADS_PER_RELAY);
    int epoll_fd = fs->relays.loop_epoll_fd < 0 ? -1 : enlist(&fs->relays, most);
    if (epoll_fd < 0)
        return;
    char *buffer = payload_request_buffer(&fs->payloads);
    thread_prefer_throughput();
    is_relay = true;
    while (buffer && !fs->is_stopping && serve_next(fs, epoll_fd, buffer))
        continue;
    is_relay = false;
    thread_prefer_latency();
    payload_free(&fs->payloads, buffer);
    retire(&fs->relays, epoll_fd);
}

bool relay_is_this_thread(void)
{
    return is_relay;
}
