#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "daemon/guard.h"
#include "daemon/loop.h"
#include "daemon/memory.h"
#include "daemon/preflight.h"
#include "daemon/process.h"

/* A stop takes at most the sum of these. */
#define WRITE_BACK_NS (2 * SECOND_NS)
#define DRAIN_NS SECOND_NS
#define LAST_DRAIN_NS (500 * MILLISECOND_NS) /* for what the last requests set off */

enum {
    EXIT_USAGE = 2
};

struct daemon {
    char *const *argv;
    struct options options;
    int ready_fd, stop_fd;
    char *mount_point;
    struct backing *backing;
    struct fs *fs;
    struct session session;
};

static bool open_trace(struct options *options)
{
    if (!options->trace_path)
        return true;
    int fd = open(options->trace_path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    options->fs.store.trace = fd < 0 ? NULL : fdopen(fd, "w");
    if (!options->fs.store.trace)
        log_line("cannot write the trace %s: %s; name a file that can be written",
                 options->trace_path, strerror(errno));
    return options->fs.store.trace != NULL;
}

static bool create_fs(struct daemon *daemon)
{
    int error = fs_create(&daemon->options.fs, daemon->backing, &daemon->fs);
    if (error && daemon->options.fs.store.engine == ENGINE_URING)
        log_line("cannot start with io_uring: %s; use io=auto or io=threads", strerror(-error));
    else if (error)
        log_line("cannot start: %s", strerror(-error));
    return !error;
}

static bool start(struct daemon *daemon)
{
    struct options *options = &daemon->options;
    return (daemon->backing = preflight_backing(options)) &&
           (daemon->mount_point = preflight_mount_point(options->mount_point)) &&
           preflight_system(options) && open_trace(options) && create_fs(daemon) &&
           session_mount(&daemon->session, options, daemon->mount_point, daemon->backing,
                         daemon->fs);
}

/* Returns on a signal to stop, or on an unmount. */
static void keep_house(struct daemon *daemon, const struct loop *loop)
{
    enum {
        STOP,
        ENDED,
        MOUNTS
    };
    struct pollfd events[] = {
        [STOP] = {.fd = daemon->stop_fd, .events = POLLIN},
        [ENDED] = {.fd = loop_ended_fd(loop), .events = POLLIN},
        [MOUNTS] = {.fd = open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC), .events = POLLPRI},
    };
    process_detach(daemon->ready_fd);
    for (bool is_first = true; !events[STOP].revents && !events[ENDED].revents; is_first = false) {
        fs_tick(daemon->fs, is_first || events[MOUNTS].revents);
        poll(events, COUNT_OF(events), FS_TICK_NS / MILLISECOND_NS);
    }
    if (events[MOUNTS].fd >= 0)
        close(events[MOUNTS].fd);
}

static int serve(struct daemon *daemon)
{
    struct loop *loop;
    pid_t guard = guard_start(daemon->backing->view_device, daemon->argv);
    int error = loop_start(&daemon->session, &loop);
    if (!error) {
        keep_house(daemon, loop);
        fs_write_back(daemon->fs, clock_now_ns() + WRITE_BACK_NS);
        session_unmount(&daemon->session);
        fs_drain(daemon->fs, clock_now_ns() + DRAIN_NS);
        error = loop_stop(loop);
    }
    if (error)
        log_line("cannot serve requests: %s", strerror(-error));
    int status = error ? EXIT_FAILURE : EXIT_SUCCESS;

    bool is_drained = fs_drain(daemon->fs, clock_now_ns() + LAST_DRAIN_NS);
    session_disconnect(&daemon->session);
    guard_stop(guard);
    if (!is_drained) {
        log_line("stopping without waiting for calls that are stuck");
        session_unmount(&daemon->session);
        _exit(status);
    }
    return status;
}

static int run(struct daemon *daemon)
{
    daemon->ready_fd = daemon->options.foreground ? -1 : process_fork();
    daemon->stop_fd =
        daemon->ready_fd < 0 && !daemon->options.foreground ? daemon->ready_fd : process_prepare();
    if (daemon->stop_fd < 0) {
        log_line("cannot start: %s", strerror(-daemon->stop_fd));
        return EXIT_FAILURE;
    }
    int status = start(daemon) ? serve(daemon) : EXIT_FAILURE;

    session_unmount(&daemon->session);
    fs_destroy(daemon->fs);
    session_free(&daemon->session);
    backing_close(daemon->backing);
    if (daemon->options.fs.store.trace)
        fclose(daemon->options.fs.store.trace);
    free(daemon->mount_point);
    return status;
}

int main(int argc, char *argv[])
{
    struct daemon daemon = {.argv = argv, .session.device_fd = -1};
    int status = EXIT_SUCCESS;

    process_guard_standard_descriptors();
    if (options_parse(&daemon.options, argc, argv, memory_available_bytes()) < 0) {
        log_line("%s", daemon.options.error);
        status = EXIT_USAGE;
    } else if (daemon.options.action == ACTION_HELP) {
        options_print_help(stdout);
    } else if (daemon.options.action == ACTION_VERSION) {
        puts("cremafs " CREMA_VERSION);
    } else {
        status = run(&daemon);
    }
    options_free(&daemon.options);
    return status;
}
