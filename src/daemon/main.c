#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "daemon/guard.h"
#include "daemon/housekeeping.h"
#include "daemon/loop.h"
#include "daemon/memory.h"
#include "daemon/preflight.h"
#include "daemon/process.h"
#include "daemon/rules_file.h"
#include "plugin/plugin.h"

/* A stop takes at most the sum of these, and of disk_save where there are tiers. */
#define WRITE_BACK_NS (2 * SECOND_NS)
#define DRAIN_NS SECOND_NS
#define LAST_DRAIN_NS (500 * MILLISECOND_NS) /* for what the last requests set off */

enum {
    EXIT_USAGE = 2
};

struct daemon {
    char *const *argv;
    struct options options;
    int ready_fd, signal_fd;
    char *mount_point;
    struct backing *backing;
    struct fs *fs;
    struct session session;
    struct rules *first_rules;
};

static bool open_trace(struct options *options)
{
    if (!options->trace_path)
        return true;
    int fd = open(options->trace_path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    options->fs.store.trace = fd < 0 ? NULL : fdopen(fd, "w");
    if (!options->fs.store.trace)
        log_error("cannot write the trace %s: %s; name a file that can be written",
                  options->trace_path, strerror(errno));
    return options->fs.store.trace != NULL;
}

static bool load_writer(struct daemon *daemon)
{
    struct options *options = &daemon->options;
    if (options->writer_path)
        options->fs.plugin = plugin_load(options->writer_path, options->writer_argument,
                                         daemon->backing->path, daemon->mount_point);
    return !options->writer_path || options->fs.plugin;
}

static bool create_fs(struct daemon *daemon)
{
    int error = fs_create(&daemon->options.fs, daemon->backing, &daemon->fs);
    if (error && daemon->options.fs.store.engine == ENGINE_URING)
        log_error("cannot start with io_uring: %s; use io=auto or io=threads", strerror(-error));
    else if (error)
        log_error("cannot start: %s", strerror(-error));
    else if (daemon->first_rules)
        fs_set_rules(daemon->fs, daemon->first_rules);
    return !error && fs_open_tiers(daemon->fs) == 0;
}

static bool start(struct daemon *daemon)
{
    struct options *options = &daemon->options;
    if (options->replace_dead)
        preflight_remove_dead(options->mount_point);
    return (daemon->backing = preflight_backing(options)) &&
           (daemon->mount_point = preflight_mount_point(options->mount_point)) &&
           preflight_system(options) && preflight_pressure(options) && open_trace(options) &&
           load_writer(daemon) && create_fs(daemon) &&
           session_mount(&daemon->session, options, daemon->mount_point, daemon->backing,
                         daemon->fs);
}

static int serve(struct daemon *daemon)
{
    struct loop *loop;
    pid_t guard = guard_start(daemon->backing->view_device, daemon->argv);
    int error = loop_start(&daemon->session, &loop);
    if (!error) {
        process_detach(daemon->ready_fd);
        keep_house(daemon->fs, &daemon->options, loop, daemon->signal_fd);
        fs_announce_stop(daemon->fs);
        fs_write_back(daemon->fs, clock_now_ns() + WRITE_BACK_NS);
        session_unmount(&daemon->session);
        fs_drain(daemon->fs, clock_now_ns() + DRAIN_NS);
        error = loop_stop(loop);
        fs_save(daemon->fs, clock_now_ns() + daemon->options.disk_save_ns);
    }
    if (error)
        log_error("cannot serve requests: %s", strerror(-error));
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
    /* While signals can still end the process, in case the file's filesystem hangs. */
    const char *rules_path = daemon->options.rules_path;
    if (rules_path && !(daemon->first_rules = rules_file_load(rules_path)))
        return EXIT_FAILURE;
    daemon->ready_fd = daemon->options.foreground ? -1 : process_fork();
    daemon->signal_fd =
        daemon->ready_fd < 0 && !daemon->options.foreground ? daemon->ready_fd : process_prepare();
    if (daemon->signal_fd < 0) {
        log_error("cannot start: %s", strerror(-daemon->signal_fd));
        return EXIT_FAILURE;
    }
    int status = start(daemon) ? serve(daemon) : EXIT_FAILURE;

    session_unmount(&daemon->session);
    fs_destroy(daemon->fs);
    plugin_stop(daemon->options.fs.plugin);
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
    log_detect_journal();
    if (options_parse(&daemon.options, argc, argv, memory_available_bytes()) < 0) {
        log_error("%s", daemon.options.error);
        status = EXIT_USAGE;
    } else if (daemon.options.action == ACTION_HELP) {
        options_print_help(stdout);
    } else if (daemon.options.action == ACTION_VERSION) {
        puts("cremafs " CREMA_VERSION);
    } else if (daemon.options.action == ACTION_CHECK_RULES) {
        char *const *arguments = daemon.options.check_arguments;
        status = rules_file_check(arguments[0], arguments + 1) ? EXIT_SUCCESS : EXIT_FAILURE;
    } else {
        status = run(&daemon);
    }
    rules_put(daemon.first_rules);
    options_free(&daemon.options);
    return status;
}
