/*
 * The process that outlives the daemons of a mount. To whoever started it, it stands for the
 * daemon: it passes on signals and notifications, and exits as the last daemon does. With respawn
 * it keeps the connection open, and starts a new daemon when one dies.
 *
 * It is never upgraded, so it passes on what it keeps without reading it.
 */
#ifndef CREMAFS_RESTART_SUPERVISOR_H
#define CREMAFS_RESTART_SUPERVISOR_H

#include <stdint.h>
#include <sys/types.h>

struct supervisor_config {
    pid_t daemon;
    int socket;
    int signal_fd;
    uint64_t watchdog_ns; /* the service manager's timeout, or 0 */
    void (*notify)(const char *state);
};

/* Returns the exit status. */
int supervise(const struct supervisor_config *config);

#endif
