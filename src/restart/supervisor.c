#include "restart/supervisor.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "restart/launcher.h"
#include "restart/protocol.h"

#define CRASH_WINDOW_NS (30 * SECOND_NS)
#define LONGEST_START_NS (60 * SECOND_NS)
/*
 * A killed daemon's calls to the backing may still take effect. One that is stuck is left behind.
 */
#define LONGEST_DEATH_NS (300 * MILLISECOND_NS)
#define LONGEST_REAPING_NS (5 * SECOND_NS)
#define NEVER UINT64_MAX

enum {
    MOST_CRASHES = 10, /* in the window */
    POLL_MS = 20,
    IDLE_MS = 500,
    SIGNALLED_STATUS = 128
};

struct supervisor {
    const struct supervisor_config *config;
    pid_t daemon;
    int pid_fd;
    int wait_status; /* of the daemon; -1 until it is known */
    bool has_hung_up;
    uint64_t kill_ns, dead_ns; /* when it counts as hung, and as dead although it has not exited */
    struct message kept;
    uint64_t crashes_ns[MOST_CRASHES];
    unsigned crash_count;
};

static void watch(struct supervisor *supervisor, pid_t daemon)
{
    close_fds(&supervisor->pid_fd, 1);
    supervisor->daemon = daemon;
    supervisor->pid_fd = daemon > 0 ? (int)syscall(SYS_pidfd_open, daemon, 0) : -1;
    supervisor->wait_status = -1;
    supervisor->dead_ns = supervisor->pid_fd < 0 ? 0 : NEVER;
}

static void send_signal(const struct supervisor *supervisor, int number)
{
    syscall(SYS_pidfd_send_signal, supervisor->pid_fd, number, NULL, 0);
}

static bool may_respawn(const struct supervisor *supervisor)
{
    return supervisor->kept.fds[FD_CONNECTION] >= 0;
}

/* Before the service manager would, since that would end us and so the mount. */
static void set_watchdog(struct supervisor *supervisor)
{
    uint64_t timeout_ns = supervisor->config->watchdog_ns;
    supervisor->kill_ns =
        timeout_ns && may_respawn(supervisor) ? clock_awake_ns() + timeout_ns / 3 * 2 : NEVER;
}

static void take_message(struct supervisor *supervisor, const struct message *message)
{
    switch (message->kind) {
    case MESSAGE_SUPERVISE:
        watch(supervisor, (pid_t)message->value);
        break;
    case MESSAGE_KEEP:
        close_fds(supervisor->kept.fds, MAX_MESSAGE_FDS);
        supervisor->kept = *message;
        set_watchdog(supervisor);
        break;
    case MESSAGE_NOTIFY:
        supervisor->config->notify(message->text);
        if (strcmp(message->text, "WATCHDOG=1") == 0)
            set_watchdog(supervisor);
        break;
    case MESSAGE_DIED:
        if ((pid_t)message->value == supervisor->daemon)
            supervisor->dead_ns = min_u64(supervisor->dead_ns, clock_awake_ns() + LONGEST_DEATH_NS);
        break;
    case MESSAGE_STOPPED:
        supervisor->wait_status = W_EXITCODE((int)message->value, 0);
        break;
    default:
        break;
    }
}

static void take_messages(struct supervisor *supervisor)
{
    struct pollfd event = {.fd = supervisor->config->socket, .events = POLLIN};
    struct message message;

    while (!supervisor->has_hung_up && poll(&event, 1, 0) > 0) {
        int error = protocol_receive(event.fd, &message);
        if (!error)
            take_message(supervisor, &message);
        supervisor->has_hung_up = error == -EPIPE;
    }
}

/* Guards and old daemons are orphans, and so our children too. */
static void reap(struct supervisor *supervisor)
{
    int status;
    for (pid_t child; (child = waitpid(-1, &status, WNOHANG)) > 0;)
        if (child == supervisor->daemon)
            supervisor->wait_status = status;
}

/* Returns whether the daemon has ended. */
static bool await_event(struct supervisor *supervisor)
{
    const struct supervisor_config *config = supervisor->config;
    struct pollfd events[] = {
        {.fd = supervisor->pid_fd, .events = POLLIN},
        {.fd = config->signal_fd, .events = POLLIN},
        {.fd = supervisor->has_hung_up ? -1 : config->socket, .events = POLLIN}};
    uint64_t due_ns = min_u64(supervisor->dead_ns, supervisor->kill_ns);
    pid_t daemon = supervisor->daemon;
    struct signalfd_siginfo signal;

    uint64_t idle_until_ns = clock_awake_ns() + IDLE_MS * MILLISECOND_NS;
    poll(events, COUNT_OF(events), due_ns < idle_until_ns ? POLL_MS : IDLE_MS);
    /* If we overslept, as in a paused container or virtual machine, so did the daemon. */
    if (supervisor->kill_ns != NEVER)
        supervisor->kill_ns += max_u64(clock_awake_ns(), idle_until_ns) - idle_until_ns;
    take_messages(supervisor); /* first, since it may have passed the mount on before it ended */
    reap(supervisor);
    if ((events[0].revents && daemon == supervisor->daemon) ||
        clock_awake_ns() >= supervisor->dead_ns)
        return true;
    if (events[1].revents && read(config->signal_fd, &signal, sizeof(signal)) == sizeof(signal))
        send_signal(supervisor, (int)signal.ssi_signo);
    if (clock_awake_ns() >= supervisor->kill_ns) {
        log_line("the daemon has stopped answering, so it is killed");
        send_signal(supervisor, SIGKILL);
        supervisor->kill_ns = NEVER;
    }
    return false;
}

static pid_t start_daemon(struct supervisor *supervisor)
{
    struct message *kept = &supervisor->kept;
    char program[64];
    int ends[2];

    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    snprintf(program, sizeof(program), "/proc/%d/fd/%d", getpid(), kept->fds[FD_PROGRAM]);
    kept->kind = MESSAGE_GREETING;
    pid_t result = protocol_send(ends[0], kept);
    if (!result)
        result = spawn_daemon(program, kept->text, kept->text_bytes, ends[1]);
    close_fds(ends, 2);
    return result;
}

static void describe_end(const struct supervisor *supervisor, char *text, size_t size)
{
    int status = supervisor->wait_status;
    if (supervisor->daemon < 0)
        snprintf(text, size, "could not be run (%s)", strerror(-supervisor->daemon));
    else if (status != -1 && WIFSIGNALED(status))
        snprintf(text, size, "ended by SIG%s", sigabbrev_np(WTERMSIG(status)));
    else if (status != -1)
        snprintf(text, size, "exited with status %d", WEXITSTATUS(status));
    else
        snprintf(text, size, "died");
}

/* Returns false if it gives up. */
static bool respawn(struct supervisor *supervisor)
{
    uint64_t *oldest_ns = &supervisor->crashes_ns[supervisor->crash_count++ % MOST_CRASHES];
    uint64_t now_ns = clock_awake_ns();
    char end[128];

    describe_end(supervisor, end, sizeof(end));
    if (*oldest_ns && now_ns < *oldest_ns + CRASH_WINDOW_NS) {
        log_error("giving up: the daemon %s after %d respawns within %d s; the mount is dead until "
                  "it is unmounted and mounted again",
                  end, MOST_CRASHES, (int)(CRASH_WINDOW_NS / SECOND_NS));
        write_fully(supervisor->kept.fds[FD_ABORT], "1", 1);
        return false;
    }
    *oldest_ns = now_ns;
    log_line("the daemon %s; starting another", end);
    watch(supervisor, start_daemon(supervisor));
    supervisor->kill_ns = now_ns + LONGEST_START_NS;
    if (supervisor->config->watchdog_ns)
        supervisor->config->notify("WATCHDOG=1");
    return true;
}

/* A daemon becomes our child only once the one that started it has exited. */
static int exit_status(struct supervisor *supervisor)
{
    uint64_t deadline_ns = clock_awake_ns() + LONGEST_REAPING_NS;
    while (supervisor->wait_status == -1 && supervisor->daemon > 0 &&
           clock_awake_ns() < deadline_ns) {
        clock_sleep(POLL_MS * MILLISECOND_NS);
        reap(supervisor);
    }
    int status = supervisor->wait_status;
    if (status == -1)
        return EXIT_FAILURE;
    return WIFSIGNALED(status) ? SIGNALLED_STATUS + WTERMSIG(status) : WEXITSTATUS(status);
}

int supervise(const struct supervisor_config *config)
{
    struct supervisor supervisor = {config, .pid_fd = -1, .kill_ns = NEVER};

    prctl(PR_SET_NAME, "crema-supervise");
    prctl(PR_SET_CHILD_SUBREAPER, 1);
    message_init(&supervisor.kept, MESSAGE_KEEP, 0);
    watch(&supervisor, config->daemon);
    for (;;) {
        if (!await_event(&supervisor))
            continue;
        if (!may_respawn(&supervisor))
            return exit_status(&supervisor);
        if (!respawn(&supervisor))
            return EXIT_FAILURE;
    }
}
