/*
 * A second, tiny process that aborts the connection when the daemon dies.
 *
 * The kernel would do that itself once /dev/fuse is closed. But a daemon thread that is telling the
 * kernel to drop pages waits, unkillably, for requests on those pages, and keeps the device open.
 * After a SIGKILL nobody would answer them, and the mount's users would hang for good.
 */
#ifndef CREMAFS_DAEMON_GUARD_H
#define CREMAFS_DAEMON_GUARD_H

#include <sys/types.h>

/*
 * Call it on the main thread. `argv` is overwritten in the guard, so that ps shows one daemon.
 * Returns its pid, or 0 where the kernel's fusectl filesystem is out of reach.
 */
pid_t guard_start(dev_t mount_device, char *const argv[]);
/* Aborts the connection and waits for the guard. Accepts 0. */
void guard_stop(pid_t guard);

#endif
