/* The parts of one daemon. The main thread's own. */
#ifndef CREMAFS_DAEMON_DAEMON_H
#define CREMAFS_DAEMON_DAEMON_H

#include "daemon/guard.h"
#include "daemon/service.h"
#include "restart/launcher.h"

struct daemon {
    struct options options;
    int ready_fd, signal_fd;
    char *mount_point;
    struct rules *first_rules;
    struct guard *guard;
    struct backing *backing;
    struct fs *fs;
    struct session session;
    struct loop *loop;
    struct service service;

    /* For its successors. */
    char program[PATH_MAX];
    struct launcher *launcher;
    int supervisor_fd;           /* or -1 */
    struct journal *journal;     /* NULL without respawn */
    struct descriptor *kept_top; /* that the supervisor has, as with the next */
    uint64_t kept_size_bytes;

    struct takeover takeover; /* zeroed if it made the mount itself */
};

#endif
