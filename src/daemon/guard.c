#include "daemon/guard.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#define GUARD_NAME "crema-guard"
#define ACT_SIGNAL SIGUSR1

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

static _Noreturn void stand_guard(pid_t daemon, int abort_fd, char *const argv[])
{
    sigset_t act;
    sigemptyset(&act);
    sigaddset(&act, ACT_SIGNAL);

    setsid(); /* out of reach of a signal to the daemon's process group */
    rename_process(argv);
    dup2(abort_fd, STDIN_FILENO);
    closefrom(STDIN_FILENO + 1);
    /* It comes when the daemon's main thread ends, even if another is stuck. */
    prctl(PR_SET_PDEATHSIG, ACT_SIGNAL);
    while (chdir("/") == 0 && getppid() == daemon && sigwaitinfo(&act, NULL) < 0)
        continue;
    _exit(write(STDIN_FILENO, "1", 1) < 0);
}

pid_t guard_start(dev_t mount_device, char *const argv[])
{
    sigset_t all;
    sigset_t before;
    int abort_fd = open_abort_file(mount_device);
    if (abort_fd < 0)
        return 0;
    pid_t daemon = getpid();
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, &before);
    pid_t guard = fork();
    if (guard == 0)
        stand_guard(daemon, abort_fd, argv);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    close(abort_fd);
    return guard < 0 ? 0 : guard;
}

void guard_stop(pid_t guard)
{
    if (guard && kill(guard, ACT_SIGNAL) == 0)
        waitpid(guard, NULL, 0);
}
