/* Bytes and descriptors over a Unix socket. A closed peer is -EPIPE, and a timeout -ETIMEDOUT. */
#ifndef CREMAFS_BASE_MESSAGE_H
#define CREMAFS_BASE_MESSAGE_H

#include <stdint.h>
#include <sys/types.h>

enum {
    MAX_MESSAGE_FDS = 16
};

/* These three take files too. The second returns a size above 0. */
int write_fully(int fd, const void *bytes, size_t size);
ssize_t read_some(int fd, void *bytes, size_t size);
int read_fully(int fd, void *bytes, size_t size);

/* Each of `fds` keeps its index, and a negative one arrives as -1. Those sent stay the caller's. */
int message_send(int socket, const void *bytes, size_t size, const int *fds, unsigned fd_count);
/* Returns the size. All `fd_count` are set, also after a failure. */
ssize_t message_receive(int socket, void *bytes, size_t capacity, int *fds, unsigned fd_count);
/* Closes those that are not negative, and sets them to -1. */
void close_fds(int *fds, unsigned count);

#endif
