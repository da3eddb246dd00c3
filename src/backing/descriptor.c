#include "backing/descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"

int or_errno(long result)
{
    if (result >= 0)
        return (int)result;
    /* The kernel would take a passed-on ENOSYS to mean that we never support the operation. */
    return errno == ENOSYS ? -EOPNOTSUPP : -errno;
}

struct fd_path fd_path(int fd)
{
    struct fd_path path;
    snprintf(path.text, sizeof(path.text), "/proc/self/fd/%d", fd);
    return path;
}

int fd_reopen(int fd, int flags)
{
    return or_errno(open(fd_path(fd).text, flags | O_CLOEXEC));
}

void closer_init(struct closer *closer, struct workers *workers)
{
    closer->workers = workers;
    pthread_mutex_init(&closer->lock, NULL);
    pthread_cond_init(&closer->closed, NULL);
    list_init(&closer->retired);
}

static bool has_retired_before(const struct closer *closer, uint64_t time_ns)
{
    return !list_is_empty(&closer->retired) &&
           container_of(closer->retired.next, struct descriptor, retired_link)->retired_ns <=
               time_ns;
}

void closer_await(struct closer *closer)
{
    uint64_t now_ns = clock_now_ns();
    pthread_mutex_lock(&closer->lock);
    while (has_retired_before(closer, now_ns) &&
           clock_wait_until(&closer->closed, &closer->lock, now_ns + SECOND_NS))
        continue;
    pthread_mutex_unlock(&closer->lock);
}

int descriptor_adopt(struct closer *closer, int fd, struct descriptor **descriptor)
{
    if (fd < 0)
        return fd;
    struct descriptor *adopted = calloc(1, sizeof(*adopted));
    if (!adopted) {
        close(fd);
        return -ENOMEM;
    }
    adopted->fd = fd;
    adopted->opened_ns = clock_now_ns();
    adopted->references = 1;
    adopted->closer = closer;
    list_init(&adopted->retired_link);
    *descriptor = adopted;
    return 0;
}

struct descriptor *descriptor_get(struct descriptor *descriptor)
{
    if (descriptor)
        descriptor->references++;
    return descriptor;
}

static void close_descriptor(struct job *job)
{
    struct descriptor *descriptor = container_of(job, struct descriptor, close_job);
    struct closer *closer = descriptor->closer;

    close(descriptor->fd);
    pthread_mutex_lock(&closer->lock);
    list_remove(&descriptor->retired_link);
    pthread_cond_broadcast(&closer->closed);
    pthread_mutex_unlock(&closer->lock);
    free(descriptor);
}

void descriptor_put(struct descriptor *descriptor)
{
    if (descriptor && --descriptor->references == 0)
        workers_submit(descriptor->closer->workers, &descriptor->close_job, close_descriptor);
}

void descriptor_retire(struct descriptor *descriptor)
{
    if (!descriptor)
        return;
    struct closer *closer = descriptor->closer;
    pthread_mutex_lock(&closer->lock);
    descriptor->retired_ns = clock_now_ns();
    list_move_to_end(&closer->retired, &descriptor->retired_link);
    pthread_mutex_unlock(&closer->lock);
    descriptor_put(descriptor);
}

int descriptor_flush(const struct descriptor *descriptor)
{
    int copy = fcntl(descriptor->fd, F_DUPFD_CLOEXEC, 0);
    /* With no descriptor to spare, a sync reports the same errors. */
    return or_errno(copy < 0 ? fdatasync(descriptor->fd) : close(copy));
}
