#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/version.h"
#include "daemon/housekeeping.h"
#include "daemon/memory.h"
#include "daemon/process.h"
#include "daemon/rules_file.h"
#include "daemon/start.h"
#include "daemon/succession.h"
#include "plugin/plugin.h"

/* A stop takes at most the sum of these, of fs_write_back, and of disk_save. */
#define DRAIN_NS SECOND_NS
#define LAST_DRAIN_NS (500 * MILLISECOND_NS) /* for what the last requests set off */

enum {
    EXIT_USAGE = 2
};

/* Returns false if changes to a mapping may be lost. */
static bool stop_serving(struct daemon *daemon)
{
    succession_cancel(daemon);
    if (store_tiers(daemon->fs->store))
        tiers_announce_stop(store_tiers(daemon->fs->store));
    bool is_saved = fs_write_back(daemon->fs);
    session_unmount(&daemon->session);
    fs_drain(daemon->fs, clock_now_ns() + DRAIN_NS);
    return is_saved;
}

static int serve(struct daemon *daemon)
{
    succession_arm(daemon);
    if (daemon->options.changes)
        takeover_resume(&daemon->takeover, daemon->fs);
    else
        survey_spare_memory(daemon);
    bool is_saved = true;
    int error = loop_start(&daemon->session, &daemon->loop);
    if (!error) {
        start_complete(daemon);
        keep_house(daemon);
        is_saved = stop_serving(daemon);
        error = loop_stop(daemon->loop);
        fs_save(daemon->fs, clock_now_ns() + daemon->options.disk_save_ns);
    }
    if (error)
        log_error("cannot serve requests: %s", strerror(-error));
    int status = error || !is_saved ? EXIT_FAILURE : EXIT_SUCCESS;

    succession_cancel(daemon);
    protocol_send_value(daemon->supervisor_fd, MESSAGE_STOPPED, status);
    bool is_drained = fs_drain(daemon->fs, clock_now_ns() + LAST_DRAIN_NS);
    session_disconnect(&daemon->session);
    guard_stop(daemon->guard);
    daemon->guard = NULL;
    if (!is_drained) {
        log_line("stopping without waiting for calls that are stuck");
        session_unmount(&daemon->session);
        _exit(status);
    }
    return status;
}

/* Returns in the process that is to be the daemon. */
static int make_processes(struct daemon *daemon, char *const argv[])
{
    const struct options *options = &daemon->options;

    if (!options->foreground && !options->changes && (daemon->ready_fd = process_fork()) < 0)
        return daemon->ready_fd;
    if (options->foreground)
        service_watchdog_ns();
    if ((daemon->signal_fd = process_prepare()) < 0)
        return daemon->signal_fd;
    int error = options->respawn && !options->changes ? succession_fork_supervisor(daemon) : 0;
    return error || (daemon->guard = guard_start(argv)) ? error : -errno;
}

static void release(struct daemon *daemon)
{
    session_unmount(&daemon->session);
    guard_stop(daemon->guard);
    launcher_destroy(daemon->launcher);
    puller_await(daemon->takeover.state.puller);
    fs_destroy(daemon->fs);
    puller_destroy(daemon->takeover.state.puller);
    journal_destroy(daemon->journal);
    plugin_free(daemon->options.fs.plugin);
    session_free(&daemon->session);
    backing_close(daemon->backing);
    if (daemon->options.fs.store.trace)
        fclose(daemon->options.fs.store.trace);
    free(daemon->mount_point);
}

static int run(struct daemon *daemon, char *const argv[])
{
    /* While signals can still end the process, in case the file's filesystem hangs. */
    const char *rules_path = daemon->options.changes ? NULL : daemon->options.rules_path;
    if (rules_path && !(daemon->first_rules = rules_file_load(rules_path)))
        return EXIT_FAILURE;
    int error = make_processes(daemon, argv);
    if (error) {
        log_error("cannot start: %s", strerror(-error));
        return EXIT_FAILURE;
    }
    if (daemon->options.changes && !start_takeover(daemon)) {
        guard_stop(daemon->guard);
        _exit(EXIT_FAILURE);
    }
    int status = daemon->options.changes || start_mount(daemon) ? serve(daemon) : EXIT_FAILURE;
    release(daemon);
    return status;
}

int main(int argc, char *argv[])
{
    struct daemon daemon = {.ready_fd = -1, .session.device_fd = -1, .supervisor_fd = -1};
    int status = EXIT_SUCCESS;

    process_guard_standard_descriptors();
    log_detect_journal();
    if (argc > 1 && strcmp(argv[1], REMAIN_FLAG) == 0)
        return succession_remain(argc, argv);
    if (options_parse(&daemon.options, argc, argv, memory_available_bytes()) < 0) {
        log_error("%s", daemon.options.error);
        status = EXIT_USAGE;
    } else if (daemon.options.action == ACTION_HELP) {
        options_print_help(stdout);
    } else if (daemon.options.action == ACTION_VERSION) {
        fputs(VERSION_TEXT("cremafs"), stdout);
    } else if (daemon.options.action == ACTION_CHECK_RULES) {
        char *const *arguments = daemon.options.check_arguments;
        status = rules_file_check(arguments[0], arguments + 1) ? EXIT_SUCCESS : EXIT_FAILURE;
    } else if (daemon.options.foreground && !service_can_report()) {
        status = EXIT_USAGE;
    } else {
        status = run(&daemon, argv);
    }
    rules_put(daemon.first_rules);
    options_free(&daemon.options);
    return status;
}
