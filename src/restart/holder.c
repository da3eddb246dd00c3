#include "restart/holder.h"

#include <errno.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

int held_files_add(struct held_files *held, const struct descriptor *descriptor, int *socket)
{
    struct held_file *files = reallocarray(held->files, held->count + 1, sizeof(*files));
    int ends[2];

    if (!files)
        return -ENOMEM;
    held->files = files;
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    files[held->count++] = (struct held_file){descriptor->fd, ends[0], descriptor->holder_fd};
    *socket = ends[1];
    return 0;
}

bool held_files_include(const struct held_files *held, const struct descriptor *descriptor)
{
    for (size_t i = 0; i < held->count; i++)
        if (held->files[i].fd == descriptor->fd)
            return true;
    return false;
}

void held_files_cancel(struct held_files *held)
{
    for (size_t i = 0; i < held->count; i++)
        close(held->files[i].socket);
    free(held->files);
    *held = (struct held_files){0};
}

void held_files_serve(struct held_files *held)
{
    struct pollfd *events = calloc(held->count + 1, sizeof(*events));

    for (size_t i = 0; events && i < held->count; i++)
        events[i] = (struct pollfd){.fd = held->files[i].socket, .events = POLLIN};
    for (size_t left = events ? held->count : 0; left > 0;) {
        if (poll(events, held->count, -1) < 0)
            continue;
        for (size_t i = 0; i < held->count; i++) {
            if (!events[i].revents)
                continue;
            close_with_holder(held->files[i].fd, held->files[i].earlier_fd);
            close(events[i].fd);
            events[i].fd = -1;
            left--;
        }
    }
    free(events);
}
