#include "backing/descriptor.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/message.h"

/* The kernel cuts a longer direct read into pieces, which reach a FUSE daemon in any order. */
#define ORDERED_READ_BYTES (128 * KIB)

enum {
    RETIRED_SHARE = 8 /* of the descriptor limit */
};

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

void closer_init(struct closer *closer, struct workers *workers)
{
    closer->workers = workers;
    closer->most_retired = sysconf(_SC_OPEN_MAX) / RETIRED_SHARE;
    pthread_mutex_init(&closer->lock, NULL);
    pthread_cond_init(&closer->closed, NULL);
    list_init(&closer->retired);
}

static struct descriptor *retired_at(struct list *link)
{
    return container_of(link, struct descriptor, retired_link);
}

static bool has_retired_before(const struct closer *closer, uint64_t time_ns)
{
    return !list_is_empty(&closer->retired) &&
           retired_at(closer->retired.next)->retired_ns <= time_ns;
}

static void stop_tracking(struct closer *closer, struct descriptor *descriptor)
{
    closer->retired_count -= !list_is_empty(&descriptor->retired_link);
    list_remove(&descriptor->retired_link);
    pthread_cond_broadcast(&closer->closed);
}

void closer_tick(struct closer *closer)
{
    uint64_t now_ns = clock_now_ns();

    workers_tick(closer->workers);
    pthread_mutex_lock(&closer->lock);
    while (has_retired_before(closer, now_ns - min_u64(now_ns, LONGEST_CLOSE_NS)))
        stop_tracking(closer, retired_at(closer->retired.next));
    pthread_mutex_unlock(&closer->lock);
}

/* Until when the descriptors that were retired by `time_ns` are worth waiting for. */
static uint64_t find_deadline(struct closer *closer, uint64_t node_id, uint32_t folder,
                              uint64_t time_ns)
{
    uint64_t deadline_ns = 0;

    list_for_each (link, &closer->retired) {
        const struct descriptor *descriptor = retired_at(link);
        if (descriptor->retired_ns > time_ns)
            break;
        bool is_wanted =
            descriptor->node_id == node_id || quota_path_has_folder(&descriptor->path, folder);
        deadline_ns = max_u64(deadline_ns,
                              descriptor->retired_ns + (is_wanted ? LONGEST_CLOSE_NS : STALL_NS));
    }
    return deadline_ns;
}

void closer_await(struct closer *closer, uint64_t node_id, uint32_t folder)
{
    uint64_t now_ns = clock_now_ns();
    pthread_mutex_lock(&closer->lock);
    while (clock_wait_until(&closer->closed, &closer->lock,
                            find_deadline(closer, node_id, folder, now_ns)))
        continue;
    pthread_mutex_unlock(&closer->lock);
}

bool closer_has_closed(struct closer *closer, uint64_t time_ns)
{
    pthread_mutex_lock(&closer->lock);
    bool has_closed = !has_retired_before(closer, time_ns);
    pthread_mutex_unlock(&closer->lock);
    return has_closed;
}

void closer_throttle(struct closer *closer)
{
    pthread_mutex_lock(&closer->lock);
    uint64_t newest_ns = closer->retired_count ? retired_at(closer->retired.prev)->retired_ns : 0;
    while (closer->retired_count > closer->most_retired &&
           retired_at(closer->retired.prev)->retired_ns >= newest_ns &&
           clock_wait_until(&closer->closed, &closer->lock, newest_ns + STALL_NS))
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
    adopted->references = 1;
    adopted->closer = closer;
    list_init(&adopted->retired_link);
    list_init(&adopted->reads.waiting);
    *descriptor = adopted;
    return 0;
}

struct descriptor *descriptor_get(struct descriptor *descriptor)
{
    if (descriptor)
        descriptor->references++;
    return descriptor;
}

void close_with_holder(int fd, int holder_fd)
{
    char nothing;
    close(fd);
    if (holder_fd <= 0)
        return;
    shutdown(holder_fd, SHUT_WR);
    read_some(holder_fd, &nothing, 1);
    close(holder_fd);
}

static void close_only(struct job *job)
{
    close(container_of(job, struct descriptor, close_job)->fd);
}

void descriptor_abandon(struct descriptor *descriptor)
{
    workers_submit_for(descriptor->closer->workers, &descriptor->path, &descriptor->close_job,
                       close_only);
}

static void close_descriptor(struct job *job)
{
    struct descriptor *descriptor = container_of(job, struct descriptor, close_job);
    struct closer *closer = descriptor->closer;

    /* A FUSE backing hears of a close only after close() has returned. */
    if (descriptor->has_flock)
        descriptor_flock(descriptor, LOCK_UN);
    if (descriptor->has_range_lock)
        descriptor_lock_range(descriptor, F_OFD_SETLK, &(struct flock){.l_type = F_UNLCK});
    close_with_holder(descriptor->fd, descriptor->holder_fd);
    pthread_mutex_lock(&closer->lock);
    stop_tracking(closer, descriptor);
    pthread_mutex_unlock(&closer->lock);
    free(descriptor);
}

void descriptor_put(struct descriptor *descriptor)
{
    if (descriptor && --descriptor->references == 0)
        workers_submit_for(descriptor->closer->workers, &descriptor->path, &descriptor->close_job,
                           close_descriptor);
}

void descriptor_retire(struct descriptor *descriptor)
{
    if (!descriptor)
        return;
    struct closer *closer = descriptor->closer;
    pthread_mutex_lock(&closer->lock);
    descriptor->retired_ns = clock_now_ns();
    closer->retired_count += list_is_empty(&descriptor->retired_link);
    list_move_to_end(&closer->retired, &descriptor->retired_link);
    pthread_mutex_unlock(&closer->lock);
    descriptor_put(descriptor);
}

static int set_flag(struct descriptor *descriptor, int flag, bool is_set)
{
    if (!!(descriptor->flags & flag) == is_set)
        return 0;
    lock_take(&descriptor->reads.lock);
    int flags = is_set ? descriptor->flags | flag : descriptor->flags & ~flag;
    int error = or_errno(fcntl(descriptor->fd, F_SETFL, flags));
    if (!error)
        descriptor->flags = flags;
    lock_release(&descriptor->reads.lock);
    return error;
}

int descriptor_read(struct descriptor *descriptor, char *buffer, size_t size, uint64_t offset)
{
    size_t step = descriptor->reads.is_ordered ? ORDERED_READ_BYTES : size;
    size_t done = 0;

    /* A replaced file and its successor are one inode to the kernel, with one page cache. */
    if (descriptor->traits->identity != IDENTITY_BY_INODE)
        set_flag(descriptor, O_DIRECT, true);
    for (int result = 1; result > 0 && done < size; done += result) {
        result = or_errno(pread(descriptor->fd, buffer + done, min_u64(size - done, step),
                                (off_t)(offset + done)));
        if (result < 0)
            return result;
    }
    return (int)done;
}

void descriptor_probe(struct descriptor *descriptor, uint64_t offset)
{
    (void)!pread(descriptor->fd, &(char){0}, 1, (off_t)offset);
    descriptor->answered_ns = clock_now_ns();
}

int descriptor_write(struct descriptor *descriptor, const char *data, size_t size, uint64_t *offset,
                     bool appends)
{
    /* pwrite ignores its offset under O_APPEND, and a mapping or F_SETFL can need both kinds. */
    int result = set_flag(descriptor, O_APPEND, appends);
    if (result == 0)
        result = or_errno(appends ? write(descriptor->fd, data, size)
                                  : pwrite(descriptor->fd, data, size, (off_t)*offset));
    off_t end = appends && result > 0 ? lseek(descriptor->fd, 0, SEEK_CUR) : -1;
    if (end >= 0)
        *offset = end - result;
    return result;
}

int descriptor_truncate(const struct descriptor *descriptor, uint64_t size)
{
    return or_errno(ftruncate(descriptor->fd, (off_t)size));
}

int descriptor_allocate(const struct descriptor *descriptor, int mode, uint64_t offset,
                        uint64_t length)
{
    return or_errno(fallocate(descriptor->fd, mode, (off_t)offset, (off_t)length));
}

int descriptor_seek(const struct descriptor *descriptor, off_t *offset, int whence)
{
    *offset = lseek(descriptor->fd, *offset, whence);
    return *offset < 0 ? or_errno(-1) : 0;
}

int descriptor_sync(const struct descriptor *descriptor, bool data_only)
{
    return or_errno(data_only ? fdatasync(descriptor->fd) : fsync(descriptor->fd));
}

int descriptor_flush(const struct descriptor *descriptor)
{
    int copy = fcntl(descriptor->fd, F_DUPFD_CLOEXEC, 0);
    /* With no descriptor to spare, a sync reports the same errors. */
    return or_errno(copy < 0 ? fdatasync(descriptor->fd) : close(copy));
}

int descriptor_flock(struct descriptor *descriptor, int operation)
{
    descriptor->has_flock = true;
    return or_errno(flock(descriptor->fd, operation));
}

int descriptor_lock_range(struct descriptor *descriptor, int command, struct flock *range)
{
    if (command != F_OFD_GETLK)
        descriptor->has_range_lock = true;
    range->l_pid = 0;
    return or_errno(fcntl(descriptor->fd, command, range));
}
