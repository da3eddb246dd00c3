/*
 * A second, tiny process that fails the daemon's requests when the daemon dies.
 *
 * The kernel would do that itself once /dev/fuse is closed. But a daemon thread that is telling the
 * kernel to drop pages waits, unkillably, for requests on those pages, and keeps every descriptor
 * open. After a SIGKILL nobody would answer them, and the mount's users would hang for good.
 *
 * The guard shares the daemon's descriptor table, so it can close them. It then aborts the
 * connection, unless a supervisor will start a new daemon.
 */
#ifndef CREMAFS_DAEMON_GUARD_H
#define CREMAFS_DAEMON_GUARD_H

#include <sys/types.h>

struct guard;

/*
 * Call it on the main thread, before there is another. `argv` is overwritten in the guard, so that
 * ps shows one daemon. Returns NULL, and sets errno, on failure.
 */
struct guard *guard_start(char *const argv[]);
/* Finds the file that aborts the connection. It is -1 where fusectl is out of reach. */
void guard_prepare(struct guard *guard, dev_t mount_device);
int guard_abort_fd(const struct guard *guard);
/* With a `device_fd` of -1 it will do nothing. `supervisor_fd` is -1 without respawn. */
void guard_arm(struct guard *guard, int device_fd, int supervisor_fd);
/* Aborts the connection if it is armed, and waits for the guard to exit. Accepts NULL. */
void guard_stop(struct guard *guard);

#endif
