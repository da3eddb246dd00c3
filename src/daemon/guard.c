#include "daemon/guard.h"

#include <dirent.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "restart/protocol.h"

#define GUARD_NAME "crema-guard"
#define ACT_SIGNAL SIGUSR1

/* In memory that both processes share. */
struct guard {
    char *const *argv;
    pid_t daemon, pid;
    atomic_int device_fd, supervisor_fd, abort_fd;
};

/* Root can have a private instance that is attached nowhere; containers rarely mount one. */
static int open_private_fusectl(void)
{
    int context = fsopen("fusectl", FSOPEN_CLOEXEC);
    if (context < 0)
        return -1;
    int top = fsconfig(context, FSCONFIG_CMD_CREATE, NULL, NULL, 0) < 0
                  ? -1
                  : fsmount(context, FSMOUNT_CLOEXEC, 0);
    close(context);
    return top;
}

static int open_abort_file(dev_t mount_device)
{
    char path[32];
    int fusectl = open_private_fusectl();
    if (fusectl < 0)
        fusectl = open("/sys/fs/fuse/connections", O_PATH | O_DIRECTORY | O_CLOEXEC);
    if (fusectl < 0)
        return -1;
    snprintf(path, sizeof(path), "%u/abort", minor(mount_device));
    int fd = openat(fusectl, path, O_WRONLY | O_CLOEXEC);
    close(fusectl);
    return fd;
}

static void rename_process(char *const argv[])
{
    size_t room = strlen(argv[0]);
    prctl(PR_SET_NAME, GUARD_NAME);
    for (size_t i = 0; argv[i]; i++)
        memset(argv[i], 0, strlen(argv[i]));
    if (room >= strlen(GUARD_NAME))
        stpcpy(argv[0], GUARD_NAME);
}

/* A close can hang in the backing. In a process of its own, it keeps no other file's locks. */
static void close_apart(int fd)
{
    long pid = syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0);
    if (pid <= 0)
        syscall(SYS_close, fd);
    if (pid == 0)
        syscall(SYS_exit, 0);
}

static void close_all(void)
{
    _Alignas(struct dirent64) char entries[4 * KIB];
    long folder = syscall(SYS_openat, AT_FDCWD, "/proc/self/fd", O_RDONLY | O_DIRECTORY);

    signal(SIGCHLD, SIG_IGN);
    for (long size; (size = syscall(SYS_getdents64, folder, entries, sizeof(entries))) > 0;) {
        for (long at = 0; at < size;) {
            const struct dirent64 *entry = (const struct dirent64 *)(entries + at);
            long fd = strtol(entry->d_name, NULL, 10);
            if (fd > STDERR_FILENO && fd != folder)
                close_apart((int)fd);
            at += entry->d_reclen;
        }
    }
    wait(NULL); /* for all of them, as SIGCHLD is ignored */
    syscall(SYS_close_range, STDIN_FILENO, ~0U, 0);
}

static int stand_guard(void *argument)
{
    const struct guard *guard = argument;
    sigset_t act;
    sigemptyset(&act);
    sigaddset(&act, ACT_SIGNAL);

    setsid(); /* out of reach of a signal to the daemon's process group */
    rename_process(guard->argv);
    /* It comes when the daemon's main thread ends, even if another is stuck. */
    prctl(PR_SET_PDEATHSIG, ACT_SIGNAL);
    while (chdir("/") == 0 && getppid() == guard->daemon && sigwaitinfo(&act, NULL) < 0)
        continue;
    if (guard->device_fd < 0)
        return 0;
    /* Raw calls: a sanitizer knows nothing of what was opened since we began. */
    syscall(SYS_close, guard->device_fd);
    if (protocol_send_value(guard->supervisor_fd, MESSAGE_DIED, guard->daemon) < 0)
        syscall(SYS_write, guard->abort_fd, "1", 1);
    close_all(); /* a stuck thread would keep the files' locks */
    return 0;
}

struct guard *guard_start(char *const argv[])
{
    static _Alignas(max_align_t) char stack[64 * KIB];
    struct guard *guard =
        mmap(NULL, sizeof(*guard), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    sigset_t all;
    sigset_t before;

    if (guard == MAP_FAILED)
        return NULL;
    *guard = (struct guard){argv, getpid(), .device_fd = -1, .supervisor_fd = -1, .abort_fd = -1};
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    guard->pid = clone(stand_guard, stack + sizeof(stack), CLONE_FILES | SIGCHLD, guard);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return guard->pid < 0 ? NULL : guard;
}

void guard_prepare(struct guard *guard, dev_t mount_device)
{
    guard->abort_fd = open_abort_file(mount_device);
}

int guard_abort_fd(const struct guard *guard)
{
    return guard->abort_fd;
}

void guard_arm(struct guard *guard, int device_fd, int supervisor_fd)
{
    guard->supervisor_fd = supervisor_fd;
    guard->device_fd = device_fd;
}

void guard_stop(struct guard *guard)
{
    if (!guard)
        return;
    if (guard->device_fd >= 0)
        write_fully(guard->abort_fd, "1", 1);
    guard->device_fd = -1;
    if (kill(guard->pid, ACT_SIGNAL) == 0)
        waitpid(guard->pid, NULL, 0);
}
