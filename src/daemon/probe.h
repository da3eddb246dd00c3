/*
 * Sends a request through our own mount, as any program would, for the watchdog.
 *
 * It asks the top folder for PROBE_XATTR. The kernel checks no permission for that and caches
 * no answer, so exactly one request arrives, and the backing is not involved. The mount is held
 * only until the answer, so that it stays free to be unmounted.
 */
#ifndef CREMAFS_DAEMON_PROBE_H
#define CREMAFS_DAEMON_PROBE_H

#include <sys/types.h>

enum probe_state {
    PROBE_IDLE,
    /* The path may be slow, as inside a hung backing, or lead elsewhere after a lazy unmount. */
    PROBE_SEEKING,
    PROBE_UNREACHABLE,
    PROBE_WAITING,
    PROBE_ANSWERED
};

struct probe;

/* Call it before any file of the backing is open. */
int probe_create(const char *mount_point, dev_t mount_device, struct probe **probe);
/* None of these blocks. A send does nothing while the last one is under way. */
void probe_send(struct probe *probe);
/* An outcome, answered or unreachable, is told once. The probe is then idle. */
enum probe_state probe_poll(struct probe *probe);
/* Accepts NULL. */
void probe_destroy(struct probe *probe);

#endif
