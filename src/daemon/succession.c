#include "daemon/succession.h"

#include <argz.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <unistd.h>

#include "base/log.h"
#include "daemon/process.h"
#include "restart/handover.h"
#include "restart/supervisor.h"

#define OWN_PROGRAM "/proc/self/exe"

/* The arguments of what is left of an old daemon. Three numbers follow for each held file. */
enum {
    REMAIN_MOUNT_POINT = 2, /* for ps */
    REMAIN_IS_FOREGROUND,
    REMAIN_SOCKET, /* -1 unless it is to supervise */
    REMAIN_DAEMON,
    REMAIN_HELD_FILES
};

static int run_supervisor(pid_t child, int socket, int signal_fd, bool is_foreground)
{
    return supervise(&(struct supervisor_config){
        child, socket, signal_fd, is_foreground ? service_watchdog_ns() : 0, service_notify});
}

int succession_fork_supervisor(struct daemon *daemon)
{
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends) < 0)
        return -errno;
    pid_t child = or_errno(fork());
    close(ends[child > 0]);
    if (child <= 0) {
        daemon->supervisor_fd = ends[1];
        return child;
    }
    close_fds(&daemon->ready_fd, 1);
    process_detach(daemon->options.foreground);
    _exit(run_supervisor(child, ends[0], daemon->signal_fd, daemon->options.foreground));
}

static void describe_process(const struct daemon *daemon, struct inheritance *inheritance)
{
    *inheritance = (struct inheritance){0};
    stpcpy(inheritance->program, daemon->program);
    memcpy(inheritance->init_request, daemon->session.init_request, INIT_REQUEST_BYTES);
}

static int make_words(const struct daemon *daemon, const char *changes, char **words, size_t *bytes)
{
    int error = options_for_takeover(&daemon->options, daemon->backing->path, daemon->mount_point,
                                     changes, words, bytes);
    return !error && *bytes > MESSAGE_TEXT_BYTES - PATH_MAX ? -E2BIG : error;
}

static int send_keep(struct daemon *daemon)
{
    struct inheritance inheritance;
    struct message keep;
    char *words = NULL;

    describe_process(daemon, &inheritance);
    inheritance_describe(&inheritance, daemon->fs);
    descriptor_put(daemon->kept_top);
    daemon->kept_top = backing_top(daemon->backing);
    daemon->kept_size_bytes = inheritance.size_bytes;

    message_init(&keep, MESSAGE_KEEP, 0);
    int inheritance_fd = keep.fds[FD_INHERITANCE] = inheritance_write(&inheritance);
    int program_fd = keep.fds[FD_PROGRAM] = or_errno(open(OWN_PROGRAM, O_PATH | O_CLOEXEC));
    keep.fds[FD_CONNECTION] = daemon->fs->kernel.connection.notify_fd;
    keep.fds[FD_TOP] = daemon->kept_top ? daemon->kept_top->fd : -1;
    keep.fds[FD_SUPERVISOR] = daemon->supervisor_fd;
    keep.fds[FD_ABORT] = guard_abort_fd(daemon->guard);
    journal_fds(daemon->journal, &keep.fds[FD_JOURNAL_NODES]);
    int error = inheritance_fd < 0 ? inheritance_fd : program_fd;
    if (error >= 0 && !(error = make_words(daemon, "", &words, &keep.text_bytes))) {
        memcpy(keep.text, words, keep.text_bytes);
        error = protocol_send(daemon->supervisor_fd, &keep);
    }
    close_fds((int[]){inheritance_fd, program_fd}, 2);
    free(words);
    return error;
}

void succession_cancel(struct daemon *daemon)
{
    daemon->options.respawn = false;
    protocol_send_value(daemon->supervisor_fd, MESSAGE_KEEP, 0);
    guard_arm(daemon->guard, daemon->session.device_fd, -1);
    descriptor_put(daemon->kept_top);
    daemon->kept_top = NULL;
}

void succession_arm(struct daemon *daemon)
{
    int error = daemon->options.respawn ? send_keep(daemon) : 0;
    if (error)
        log_line("respawn is off, since it cannot be prepared: %s", strerror(-error));
    if (error || !daemon->options.respawn)
        succession_cancel(daemon);
    else
        guard_arm(daemon->guard, daemon->session.device_fd, daemon->supervisor_fd);
}

void succession_review(struct daemon *daemon)
{
    if (!daemon->options.respawn || daemon->fs->upkeep.is_reviewing)
        return;
    struct descriptor *top = backing_top(daemon->backing);
    descriptor_put(top);
    if (top != daemon->kept_top || daemon->fs->control.size_bytes != daemon->kept_size_bytes)
        succession_arm(daemon);
}

void succession_lose_supervisor(struct daemon *daemon)
{
    succession_cancel(daemon);
    /* Whoever started the supervisor takes the daemon for dead, and may start another. */
    if (daemon->options.foreground)
        raise(SIGKILL);
    log_line("the supervisor has gone, so respawn is off until a cremactl restart");
    close_fds(&daemon->supervisor_fd, 1);
}

static void *serve_held_files(void *held)
{
    held_files_serve(held);
    return NULL;
}

int succession_remain(int argc, char *const argv[])
{
    if (argc < REMAIN_HELD_FILES)
        return EXIT_FAILURE;
    int *numbers = calloc(argc, sizeof(int));
    if (!numbers)
        return EXIT_FAILURE;
    for (int i = REMAIN_IS_FOREGROUND; i < argc; i++)
        numbers[i] = (int)strtol(argv[i], NULL, 10);
    struct held_files held = {(struct held_file *)&numbers[REMAIN_HELD_FILES],
                              (argc - REMAIN_HELD_FILES) / 3};
    int signal_fd = process_prepare();
    pthread_t holder;

    process_detach(numbers[REMAIN_IS_FOREGROUND]);
    if (numbers[REMAIN_SOCKET] < 0) {
        prctl(PR_SET_NAME, "crema-hold");
        held_files_serve(&held);
        _exit(EXIT_SUCCESS);
    }
    fcntl(numbers[REMAIN_SOCKET], F_SETFD, FD_CLOEXEC);
    for (int i = REMAIN_HELD_FILES; i < argc; i++)
        if (numbers[i] > 0)
            fcntl(numbers[i], F_SETFD, FD_CLOEXEC);
    if (held.count > 0 && thread_start(&holder, "crema-hold", serve_held_files, &held) == 0)
        pthread_detach(holder);
    _exit(run_supervisor(numbers[REMAIN_DAEMON], numbers[REMAIN_SOCKET], signal_fd,
                         numbers[REMAIN_IS_FOREGROUND]));
}

static void add_number(char **words, size_t *bytes, int number)
{
    char text[16];
    snprintf(text, sizeof(text), "%d", number);
    argz_add(words, bytes, text);
}

static void add_fd(char **words, size_t *bytes, int fd)
{
    if (fd > 0)
        fcntl(fd, F_SETFD, 0);
    add_number(words, bytes, fd);
}

/* By an exec, which gives up the cache's memory, the threads and all other descriptors. */
static _Noreturn void remain(const struct daemon *daemon, const struct handover *handover,
                             int socket)
{
    char *words = NULL;
    size_t bytes = 0;

    argz_create((char *[]){"cremafs", REMAIN_FLAG, daemon->mount_point, NULL}, &words, &bytes);
    add_number(&words, &bytes, daemon->options.foreground);
    add_fd(&words, &bytes, socket);
    add_number(&words, &bytes, handover->successor);
    for (size_t i = 0; i < handover->held.count; i++) {
        add_fd(&words, &bytes, handover->held.files[i].fd);
        add_fd(&words, &bytes, handover->held.files[i].socket);
        add_fd(&words, &bytes, handover->held.files[i].earlier_fd);
    }
    size_t count = argz_count(words, bytes);
    char **argv = (char **)calloc(count + 1, sizeof(char *));
    if (!argv)
        _exit(EXIT_FAILURE);
    argz_extract(words, bytes, argv);
    execv(OWN_PROGRAM, argv);
    _exit(succession_remain((int)count, argv));
}

static void tick_during_restart(void *context, bool is_paused)
{
    struct daemon *daemon = context;
    if (!is_paused)
        fs_tick(daemon->fs, false);
    service_tick(&daemon->service, NULL);
}

static void answer_restart(struct ops *ops, pid_t successor)
{
    struct control_restart answer = {.daemon_pid = successor};
    fuse_req_t request = atomic_exchange(&ops->restart_request, NULL);

    if (!successor)
        snprintf(answer.failure, sizeof(answer.failure), "%s", log_last_error());
    ops->is_restarting = false;
    fuse_reply_ioctl(request, 0, &answer, sizeof(answer));
}

/* `socket` is the supervisor's end, should we have to become that. */
static _Noreturn void leave(struct daemon *daemon, struct handover *handover, int socket)
{
    pid_t successor = handover->successor;

    guard_arm(daemon->guard, -1, -1);
    guard_stop(daemon->guard);
    bool is_serving = handover_commit(handover);
    if (is_serving)
        log_info("passed the mount to process %d", successor);
    answer_restart(&daemon->fs->ops, is_serving ? successor : 0);
    loop_stop(daemon->loop);
    session_disconnect(&daemon->session);
    handover_finish(handover);
    handover->successor = successor;
    if (!handover->needs_supervisor)
        close_fds(&socket, 1);
    if (socket >= 0 || handover->held.count > 0)
        remain(daemon, handover, socket);
    _exit(EXIT_SUCCESS);
}

void succession_restart(struct daemon *daemon)
{
    struct ops *ops = &daemon->fs->ops;
    if (!ops->restart_request)
        return;
    struct inheritance inheritance;
    struct handover handover = {daemon->fs,
                                daemon->launcher,
                                daemon->takeover.state.puller,
                                &inheritance,
                                .has_supervisor = daemon->supervisor_fd >= 0,
                                .tick = tick_during_restart,
                                .context = daemon};
    int ends[2] = {-1, -1};
    char *words = NULL;

    describe_process(daemon, &inheritance);
    stpcpy(inheritance.directory, ops->restart.directory);
    int error = make_words(daemon, ops->restart.options, &words, &handover.word_bytes);
    if (!error && !handover.has_supervisor)
        error = or_errno(socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC, 0, ends));
    handover.words = words;
    handover.supervisor_fd = handover.has_supervisor ? daemon->supervisor_fd : ends[1];
    if (error)
        log_error("cannot restart: %s", strerror(-error));
    else if (handover_prepare(&handover))
        leave(daemon, &handover, ends[0]);
    close_fds(ends, 2);
    free(words);
    answer_restart(ops, 0);
}
