#include "daemon/start.h"

#include <sys/auxv.h>
#include <sys/prctl.h>
#include <unistd.h>

#include "base/log.h"
#include "check/apply_rules.h"
#include "daemon/preflight.h"
#include "daemon/process.h"
#include "daemon/rules_file.h"
#include "daemon/succession.h"
#include "kernel/control_entry.h"
#include "plugin/plugin.h"

#define RULES_SWEEP_NS (2 * SECOND_NS)

static bool check_start(int error)
{
    if (error)
        log_error("cannot start: %s", strerror(-error));
    return !error;
}

/* As it was named, and not where that leads: an upgrade may change a symlink. */
static void find_program(char program[PATH_MAX])
{
    const char *named = (const char *)getauxval(AT_EXECFN); // NOLINT(performance-no-int-to-ptr)
    if (*named != '/' && getcwd(program, PATH_MAX - 1))
        stpcpy(strchr(program, '\0'), "/");
    snprintf(strchr(program, '\0'), PATH_MAX - strlen(program), "%s", named);
}

static bool open_trace(struct options *options)
{
    if (!options->trace_path)
        return true;
    bool continues = options->fs.store.continues_trace =
        options->changes && !options->changes_trace;
    int fd = open(options->trace_path,
                  O_WRONLY | O_CREAT | O_CLOEXEC | (continues ? O_APPEND : O_TRUNC), 0600);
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
    struct fs_config *config = &daemon->options.fs;

    config->observer_bytes = daemon->options.respawn ? sizeof(struct journal_node) : 0;
    int error = fs_create(config, daemon->backing, &daemon->fs);
    if (!error || config->store.engine != ENGINE_URING)
        return check_start(error);
    log_error("cannot start with io_uring: %s; use io=auto or io=threads", strerror(-error));
    return false;
}

/* These threads take descriptor tables of their own, so they come before any open file. */
static bool start_helpers(struct daemon *daemon)
{
    guard_prepare(daemon->guard, daemon->session.mount_device);
    /* In the background, a notify socket is that of whoever ran us, and not meant for us. */
    if (daemon->options.foreground)
        service_init(&daemon->service, &daemon->session, daemon->supervisor_fd);
    return check_start(launcher_create(&daemon->launcher));
}

static bool start_journal(struct daemon *daemon)
{
    if (!daemon->options.respawn)
        return true;
    if (!daemon->journal && !check_start(journal_create(&daemon->journal)))
        return false;
    journal_follow(daemon->journal, daemon->fs);
    return true;
}

bool start_mount(struct daemon *daemon)
{
    struct options *options = &daemon->options;

    find_program(daemon->program);
    if (options->replace_dead)
        preflight_remove_dead(options->mount_point);
    bool has_fs = (daemon->backing = preflight_backing(options)) &&
                  (daemon->mount_point = preflight_mount_point(options->mount_point)) &&
                  preflight_system(options) && preflight_pressure(options) && open_trace(options) &&
                  load_writer(daemon) && plugin_start(options->fs.plugin) && create_fs(daemon);
    if (has_fs && daemon->first_rules)
        apply_new_rules(&daemon->fs->checker, daemon->first_rules);
    return has_fs && store_open_tiers(daemon->fs->store, daemon->backing, false) == 0 &&
           start_journal(daemon) &&
           session_mount(&daemon->session, options, daemon->mount_point, daemon->backing,
                         daemon->fs) &&
           start_helpers(daemon);
}

static bool take_options(struct daemon *daemon)
{
    struct options *options = &daemon->options;
    const struct takeover *takeover = &daemon->takeover;

    /* A dead daemon's trace lacks its last reads, and one with a gap would mislead. */
    if (options_change(options, takeover->is_respawn ? "notrace" : options->changes,
                       takeover->inheritance.directory) < 0) {
        log_error("%s", options->error);
        return false;
    }
    stpcpy(daemon->program, takeover->inheritance.program);
    daemon->supervisor_fd = takeover->fds[FD_SUPERVISOR];
    if (!takeover->has_supervisor && !options->foreground && !options->respawn &&
        !options->auto_unmount)
        close_fds(&daemon->supervisor_fd, 1);
    return check_start((daemon->mount_point = strdup(options->mount_point)) ? 0 : -ENOMEM) &&
           (!options->rules_path || (daemon->first_rules = rules_file_load(options->rules_path)));
}

/* The cache starts out as large as it was, and is resized once we serve. */
static bool resume_fs(struct daemon *daemon)
{
    const struct inheritance *inheritance = &daemon->takeover.inheritance;
    struct options *options = &daemon->options;

    daemon->takeover.state.size_bytes =
        options->changes_size ? options->fs.store.size_bytes : inheritance->size_bytes;
    options->fs.store.size_bytes = inheritance->size_bytes;
    options->fs.store.seed = inheritance->seed;
    options->fs.top = &inheritance->top;
    return check_start(backing_resume(options->backing, daemon->takeover.fds[FD_TOP],
                                      &inheritance->backing_mount, inheritance->backing_device,
                                      inheritance->top.traits, &daemon->backing)) &&
           preflight_accept_backing(daemon->backing, options) && preflight_pressure(options) &&
           open_trace(options) && load_writer(daemon) && create_fs(daemon);
}

/* A mount without its tiers is better than a dead one. */
static bool resume_tiers(struct daemon *daemon)
{
    if (store_open_tiers(daemon->fs->store, daemon->backing, daemon->takeover.is_respawn) == 0)
        return true;
    if (daemon->takeover.is_respawn)
        log_line("going on without the lower tiers; cremactl restart tries them again");
    return daemon->takeover.is_respawn;
}

bool start_takeover(struct daemon *daemon)
{
    struct takeover *takeover = &daemon->takeover;
    struct options *options = &daemon->options;

    prctl(PR_SET_NAME, "cremafs"); /* a respawn runs the program by a descriptor's number */
    process_detach(options->foreground);
    bool is_ours = takeover_begin(takeover) && take_options(daemon) && resume_fs(daemon) &&
                   session_adopt(&daemon->session, options, daemon->mount_point, daemon->backing,
                                 daemon->fs, takeover) &&
                   start_helpers(daemon) && takeover_await_pause(takeover) &&
                   resume_tiers(daemon) && plugin_start(options->fs.plugin) &&
                   takeover_load(takeover, daemon->fs, &daemon->journal) && start_journal(daemon) &&
                   takeover_commit(takeover, daemon->supervisor_fd >= 0);
    if (!is_ours) {
        takeover_refuse();
        plugin_stop(options->fs.plugin);
        return false;
    }
    apply_new_rules(&daemon->fs->checker, daemon->first_rules);
    return true;
}

static bool is_sweeping(struct checker *checker)
{
    tree_lock(checker->tree);
    bool is_running = checker->wanted_sweeps > 0;
    tree_unlock(checker->tree);
    return is_running;
}

/* The changed options are in force before cremactl returns. */
static void complete_takeover(struct daemon *daemon)
{
    struct fs *fs = daemon->fs;
    uint64_t size_bytes = daemon->takeover.state.size_bytes;

    if (size_bytes != fs->control.size_bytes && control_resize(&fs->control, size_bytes) < 0)
        log_line("the size stays as it was, since more than the new one is pinned");
    for (uint64_t deadline_ns = clock_now_ns() + RULES_SWEEP_NS;
         is_sweeping(&fs->checker) && clock_now_ns() < deadline_ns;)
        clock_sleep(MILLISECOND_NS);
    succession_review(daemon);
    takeover_announce(&daemon->takeover);
}

/* So that the stats can be read even if the backing hangs at the very first call. */
static void open_way_to_stats(struct fs *fs)
{
    if (fs->backing->has_other_users)
        refresh_top_acl(&fs->upkeep);
    control_entry_keep(&fs->kernel);
}

void start_complete(struct daemon *daemon)
{
    open_way_to_stats(daemon->fs);
    if (daemon->options.changes) {
        complete_takeover(daemon);
    } else {
        /* The look-up keeps the mount busy, and whoever started us may unmount it at once. */
        workers_drain(daemon->fs->pools.jobs, clock_now_ns() + STALL_NS);
        process_detach(daemon->options.foreground);
        process_announce(daemon->ready_fd);
    }
    service_start(&daemon->service, daemon->options.backing, daemon->mount_point);
}
