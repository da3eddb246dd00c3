#include "base/message.h"

#include <errno.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

union fd_buffer {
    struct cmsghdr header;
    char bytes[CMSG_SPACE(MAX_MESSAGE_FDS * sizeof(int))];
};

static ssize_t outcome_of(ssize_t result)
{
    if (result > 0)
        return result;
    if (result == 0 || errno == ECONNRESET)
        return -EPIPE;
    return errno == EAGAIN ? -ETIMEDOUT : -errno;
}

int write_fully(int fd, const void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t count =
            outcome_of(TEMP_FAILURE_RETRY(write(fd, (const char *)bytes + done, size - done)));
        if (count < 0)
            return (int)count;
        done += count;
    }
    return 0;
}

ssize_t read_some(int fd, void *bytes, size_t size)
{
    return outcome_of(TEMP_FAILURE_RETRY(read(fd, bytes, size)));
}

int read_fully(int fd, void *bytes, size_t size)
{
    for (size_t done = 0; done < size;) {
        ssize_t count = read_some(fd, (char *)bytes + done, size - done);
        if (count < 0)
            return (int)count;
        done += count;
    }
    return 0;
}

/*
 * A message starts with a bit for each descriptor that is present. Both sides make raw calls, since
 * ThreadSanitizer assumes one descriptor table a process, and some of our threads have their own.
 */
int message_send(int socket, const void *bytes, size_t size, const int *fds, unsigned fd_count)
{
    union fd_buffer control = {0};
    uint32_t present = 0;
    size_t fd_bytes = 0;

    for (unsigned i = 0; i < fd_count; i++) {
        if (fds[i] < 0)
            continue;
        present |= 1U << i;
        memcpy(control.bytes + CMSG_LEN(fd_bytes), &fds[i], sizeof(int));
        fd_bytes += sizeof(int);
    }
    control.header.cmsg_len = CMSG_LEN(fd_bytes);
    control.header.cmsg_level = SOL_SOCKET;
    control.header.cmsg_type = SCM_RIGHTS;
    struct iovec parts[] = {{&present, sizeof(present)}, {(void *)bytes, size}};
    struct msghdr message = {.msg_iov = parts,
                             .msg_iovlen = 2,
                             .msg_control = &control,
                             .msg_controllen = present ? CMSG_SPACE(fd_bytes) : 0};
    ssize_t sent =
        outcome_of(TEMP_FAILURE_RETRY(syscall(SYS_sendmsg, socket, &message, MSG_NOSIGNAL)));
    return sent < 0 ? (int)sent : 0;
}

ssize_t message_receive(int socket, void *bytes, size_t capacity, int *fds, unsigned fd_count)
{
    union fd_buffer control = {0};
    uint32_t present = 0;
    struct iovec parts[] = {{&present, sizeof(present)}, {bytes, capacity}};
    struct msghdr message = {.msg_iov = parts,
                             .msg_iovlen = 2,
                             .msg_control = &control,
                             .msg_controllen = sizeof(control)};

    ssize_t size =
        outcome_of(TEMP_FAILURE_RETRY(syscall(SYS_recvmsg, socket, &message, MSG_CMSG_CLOEXEC)));
    size_t offset = CMSG_LEN(0);
    for (unsigned i = 0; i < MAX_MESSAGE_FDS; i++) {
        int fd = -1;
        if (present & 1U << i && offset < control.header.cmsg_len) {
            memcpy(&fd, control.bytes + offset, sizeof(fd));
            offset += sizeof(fd);
        }
        if (i < fd_count)
            fds[i] = fd;
        else
            close_fds(&fd, 1);
    }
    if (size >= 0 && message.msg_flags & MSG_CTRUNC)
        return -EMFILE;
    if (size >= 0 && ((size_t)size < sizeof(present) || message.msg_flags & MSG_TRUNC))
        return -EPROTO;
    return size < 0 ? size : size - (ssize_t)sizeof(present);
}

void close_fds(int *fds, unsigned count)
{
    for (unsigned i = 0; i < count; i++) {
        if (fds[i] >= 0)
            close(fds[i]);
        fds[i] = -1;
    }
}
