#include "daemon/probe.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <semaphore.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "base/workers.h"
#include "fs/fs.h"

struct probe {
    atomic_int references; /* the owner's and the thread's, which may be stuck and is not joined */
    _Atomic enum probe_state state;
    atomic_bool is_ending;
    sem_t wanted;
    dev_t mount_device;
    char mount_point[];
};

static void put(struct probe *probe)
{
    if (--probe->references == 0)
        free(probe);
}

static bool is_our_mount(const struct probe *probe, int fd)
{
    struct statx top;
    return statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, 0, &top) == 0 &&
           makedev(top.stx_dev_major, top.stx_dev_minor) == probe->mount_device;
}

/* Opens and closes by raw calls, since ThreadSanitizer assumes one descriptor table a process. */
static enum probe_state ask(struct probe *probe)
{
    int fd = (int)syscall(SYS_openat, AT_FDCWD, probe->mount_point, O_PATH | O_CLOEXEC);
    if (fd < 0)
        return PROBE_UNREACHABLE;

    enum probe_state outcome = PROBE_UNREACHABLE;
    if (is_our_mount(probe, fd)) {
        char path[64];
        snprintf(path, sizeof(path), "/proc/thread-self/fd/%d", fd);
        probe->state = PROBE_WAITING;
        if (getxattr(path, PROBE_XATTR, NULL, 0) < 0 && errno == ENODATA)
            outcome = PROBE_ANSWERED;
    }
    syscall(SYS_close, fd);
    return outcome;
}

static void *run(void *argument)
{
    struct probe *probe = argument;

    for (;;) {
        while (sem_wait(&probe->wanted) < 0)
            continue;
        if (probe->is_ending)
            break;
        probe->state = ask(probe);
    }
    put(probe);
    return NULL;
}

int probe_create(const char *mount_point, dev_t mount_device, struct probe **probe)
{
    size_t path_bytes = strlen(mount_point) + 1;
    struct probe *created = calloc(1, sizeof(*created) + path_bytes);
    if (!created)
        return -ENOMEM;
    created->references = 2;
    created->mount_device = mount_device;
    memcpy(created->mount_point, mount_point, path_bytes);
    sem_init(&created->wanted, 0, 0);

    /*
     * Not even SIGKILL ends the wait for a request that the daemon has read: only closing
     * /dev/fuse does. So the thread must not share the descriptor table that keeps it open.
     */
    pthread_t thread;
    int error = thread_start_apart(&thread, "crema-probe", STDERR_FILENO + 1, run, created);
    if (error) {
        free(created);
        return error;
    }
    pthread_detach(thread);
    *probe = created;
    return 0;
}

void probe_send(struct probe *probe)
{
    if (probe->state != PROBE_IDLE)
        return;
    probe->state = PROBE_SEEKING;
    sem_post(&probe->wanted);
}

enum probe_state probe_poll(struct probe *probe)
{
    enum probe_state state = probe->state;
    if (state == PROBE_ANSWERED || state == PROBE_UNREACHABLE)
        probe->state = PROBE_IDLE;
    return state;
}

void probe_destroy(struct probe *probe)
{
    if (!probe)
        return;
    probe->is_ending = true;
    sem_post(&probe->wanted);
    put(probe);
}
