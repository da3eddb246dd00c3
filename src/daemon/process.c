#include "daemon/process.h"

#include <errno.h>
#include <fcntl.h>
#include <malloc.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <sys/signalfd.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include "backing/descriptor.h"
#include "base/log.h"

static void wake(int number)
{
    (void)number;
}

static void set_limits(void)
{
    struct rlimit files;
    if (getrlimit(RLIMIT_NOFILE, &files) == 0) {
        files.rlim_cur = files.rlim_max;
        setrlimit(RLIMIT_NOFILE, &files);
    }
    /* With a heap for each thread, memory that one frees would not serve the others. */
    mallopt(M_ARENA_MAX, 1);
    umask(0); /* each caller's own applies instead */
}

int process_prepare(void)
{
    sigset_t heeded;
    sigset_t wakes;

    set_limits();
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    sigaction(WAKE_SIGNAL, &(struct sigaction){.sa_handler = wake}, NULL);
    sigemptyset(&wakes);
    sigaddset(&wakes, WAKE_SIGNAL);
    sigprocmask(SIG_UNBLOCK, &wakes, NULL);

    sigemptyset(&heeded);
    sigaddset(&heeded, SIGTERM);
    sigaddset(&heeded, SIGINT);
    sigaddset(&heeded, SIGHUP);
    sigprocmask(SIG_BLOCK, &heeded, NULL);
    return or_errno(signalfd(-1, &heeded, SFD_CLOEXEC));
}

int process_take_signal(int signal_fd)
{
    struct signalfd_siginfo info;
    return read(signal_fd, &info, sizeof(info)) == sizeof(info) ? (int)info.ssi_signo : 0;
}

static _Noreturn void await_child(pid_t child, int ready_fd)
{
    char ready;
    int status = 0;
    if (read(ready_fd, &ready, 1) == 1)
        _exit(EXIT_SUCCESS);
    waitpid(child, &status, 0);
    _exit(WIFEXITED(status) && WEXITSTATUS(status) ? WEXITSTATUS(status) : EXIT_FAILURE);
}

int process_fork(void)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) < 0)
        return -errno;
    pid_t child = fork();
    if (child < 0)
        return -errno;
    if (child > 0) {
        close(ends[1]);
        await_child(child, ends[0]);
    }
    close(ends[0]);
    return ends[1];
}

void process_detach(bool is_foreground)
{
    if (chdir("/") < 0)
        log_line("cannot leave the working directory, which stays busy");
    if (is_foreground)
        return;
    setsid();
    log_to_syslog();
    int null_fd = open("/dev/null", O_RDWR | O_CLOEXEC);
    for (int fd = STDIN_FILENO; null_fd >= 0 && fd <= STDERR_FILENO; fd++)
        dup2(null_fd, fd);
    if (null_fd >= 0)
        close(null_fd);
}

void process_announce(int ready_fd)
{
    if (ready_fd < 0)
        return;
    if (write(ready_fd, "", 1) < 0)
        log_line("the process that started us has gone");
    close(ready_fd);
}

void process_guard_standard_descriptors(void)
{
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0 && open("/dev/null", O_RDWR) < 0)
            _exit(EXIT_FAILURE);
}
