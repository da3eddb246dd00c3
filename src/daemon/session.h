/* The FUSE session: the mount itself, and the connection to the kernel. */
#ifndef CREMAFS_DAEMON_SESSION_H
#define CREMAFS_DAEMON_SESSION_H

#include <pthread.h>
#include <semaphore.h>

#include "daemon/options.h"
#include "restart/takeover.h"

struct session {
    struct fs *fs;
    struct fuse_session *fuse;
    /* Requests are read from a clone of the connection. Closing it fails those that were read. */
    int device_fd;
    char init_request[INIT_REQUEST_BYTES];
    const char *mount_point;
    dev_t mount_device; /* 0 until it is known */
    pthread_t unmounter;
    sem_t stop; /* wakes it */
    bool has_unmounter, is_mounted;
    bool prints_requests; /* -o debug: libfuse prints them, so hits must not bypass it */
};

/* Mounts, and answers FUSE_INIT. Logs a failure. One session a process. */
bool session_mount(struct session *session, const struct options *options, const char *mount_point,
                   struct backing *backing, struct fs *fs);
/* The same for a mount that exists. */
bool session_adopt(struct session *session, const struct options *options, const char *mount_point,
                   struct backing *backing, struct fs *fs, const struct takeover *takeover);
/*
 * Reads a request and has it handled, without waiting. Returns 1 if it has been answered already, 0
 * if it was handed on, -EAGAIN if there was none, or -ENODEV once unmounted.
 */
int session_serve(struct session *session, char *buffer);
/* Takes the mount out of the namespace. Files that are open stay connected. */
void session_unmount(struct session *session);
/* Lets go of the connection. Unless another process has it, every request still open fails. */
void session_disconnect(struct session *session);
void session_free(struct session *session);

#endif
