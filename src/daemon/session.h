/* The FUSE session: the mount itself, and the connection to the kernel. */
#ifndef CREMAFS_DAEMON_SESSION_H
#define CREMAFS_DAEMON_SESSION_H

#include "daemon/options.h"

struct session {
    struct fs *fs;
    struct fuse_session *fuse;
    int device_fd; /* our own copy, so that a late reply can never reach a reused number */
    const char *mount_point;
    dev_t mount_device; /* 0 until it is known */
    bool is_mounted;
    bool prints_requests; /* which libfuse must then see */
    bool can_map_direct;
};

/* Mounts, and agrees terms with the kernel. Logs a failure. One session a process. */
bool session_mount(struct session *session, const struct options *options, const char *mount_point,
                   struct backing *backing, struct fs *fs);
/* Never waits. Returns a request's size, -EAGAIN if there is none, or -ENODEV once unmounted. */
int session_receive(struct session *session, char *buffer);
/* Returns whether the request has been answered already. */
bool session_handle(struct session *session, char *buffer, size_t size);
/* Takes the mount out of the namespace. Files that are open stay connected. */
void session_unmount(struct session *session);
/* Ends the connection: every request still open fails. */
void session_disconnect(struct session *session);
void session_free(struct session *session);

#endif
