/* The command line, the mount and the request loop. */
#include "call.h"
#include "commands.h"
#include "control.h"

#include <linux/fuse.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <unistd.h>

enum {
    MAX_CALLS_IN_FLIGHT = 4096
};

/* FUSE_DIRECT_IO_ALLOW_MMAP, as a bit of `flags2`. Older headers lack it. */
enum {
    ALLOW_MMAP_FLAG2 = 1 << 4
};

static const char usage[] =
    "Usage: slowfs SOURCE MOUNTPOINT [-f] [-o OPTION,...]\n"
    "       slowfs --send SOCKET COMMAND...\n"
    "Shows SOURCE at MOUNTPOINT as a slow or failing server would.\n\n"
    "Options, beside the usual mount options:\n"
    "  latency=TIME               each call takes this long (default 0)\n"
    "  control=SOCKET             take commands on this Unix socket (an absolute path)\n"
    "  attr_timeout=SECONDS       the kernel may keep names and attributes (default 0)\n"
    "  page_cache                 the kernel may keep file data until the next open\n"
    "  as_caller                  check modes and make files as the calling user (needs root)\n"
    "  root_squash                the same, with root as nobody\n\n";

struct slow_options {
    char *source;
    char *latency;
    char *control;
    double attr_timeout_s;
    int page_cache;
    int as_caller;
    int root_squash;
};

static const struct fuse_opt option_table[] = {
    {"latency=%s", offsetof(struct slow_options, latency), 0},
    {"control=%s", offsetof(struct slow_options, control), 0},
    {"attr_timeout=%lf", offsetof(struct slow_options, attr_timeout_s), 0},
    {"page_cache", offsetof(struct slow_options, page_cache), 1},
    {"as_caller", offsetof(struct slow_options, as_caller), 1},
    {"root_squash", offsetof(struct slow_options, root_squash), 1},
    FUSE_OPT_END,
};

/* Takes the first plain argument as the source and leaves the rest to libfuse. */
static int take_source(void *data, const char *argument, int key, struct fuse_args *kept)
{
    (void)kept;
    struct slow_options *options = data;
    if (key != FUSE_OPT_KEY_NONOPT || options->source)
        return 1;
    options->source = strdup(argument);
    return options->source ? 0 : -1;
}

static int fail(const char *subject, const char *cause)
{
    fprintf(stderr, "slowfs: %s: %s\n", subject, cause);
    return EXIT_FAILURE;
}

static void on_init(void *userdata, struct fuse_conn_info *connection)
{
    (void)userdata;
    connection->max_background = MAX_CALLS_IN_FLIGHT;
    connection->congestion_threshold = MAX_CALLS_IN_FLIGHT;
}

static ssize_t read_request(int fd, void *buffer, size_t size, void *userdata)
{
    (void)userdata;
    return read(fd, buffer, size);
}

/*
 * libfuse 3.14 cannot ask for parallel directory operations, nor for shared mappings of uncached
 * files, so they are added to the first reply, which is to INIT. Kernels ignore unknown bits.
 */
static ssize_t write_reply(int fd, struct iovec *parts, int count, void *userdata)
{
    (void)userdata;
    static atomic_bool initialised;
    if (!initialised && count == 2 && parts[1].iov_len == sizeof(struct fuse_init_out)) {
        struct fuse_init_out *reply = parts[1].iov_base;
        reply->flags |= FUSE_PARALLEL_DIROPS;
        reply->flags2 |= ALLOW_MMAP_FLAG2;
        initialised = true;
    }
    return writev(fd, parts, count);
}

static void prepare_process(void)
{
    struct rlimit descriptors;
    if (getrlimit(RLIMIT_NOFILE, &descriptors) == 0) {
        descriptors.rlim_cur = descriptors.rlim_max;
        setrlimit(RLIMIT_NOFILE, &descriptors);
    }
    umask(0);                                  /* the kernel has applied the caller's */
    prctl(PR_SET_TIMERSLACK, 1UL, 0L, 0L, 0L); /* or each latency is 50 us longer than asked */
}

static int serve_requests(struct fuse_session *session, struct control_socket *control,
                          int foreground)
{
    static const struct fuse_custom_io io = {.read = read_request, .writev = write_reply};
    if (fuse_session_custom_io(session, &io, fuse_session_fd(session)) != 0 ||
        fuse_daemonize(foreground) != 0 || (control->listener >= 0 && control_start(control) < 0))
        return fail("start", "out of resources");
    prepare_process();

    struct fuse_loop_config *loop = fuse_loop_cfg_create();
    if (!loop)
        return fail("start", "out of memory");
    fuse_loop_cfg_set_max_threads(loop, MAX_CALLS_IN_FLIGHT);
    int result = fuse_session_loop_mt(session, loop);
    fuse_loop_cfg_destroy(loop);
    return result < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int mount_and_serve(struct control_socket *control, struct fuse_args *arguments,
                           const struct fuse_cmdline_opts *common)
{
    struct fuse_lowlevel_ops operations = {.init = on_init};
    add_name_operations(&operations);
    add_data_operations(&operations);
    struct fuse_session *session =
        fuse_session_new(arguments, &operations, sizeof operations, control->fs);
    if (!session)
        return EXIT_FAILURE;

    int status = EXIT_FAILURE;
    if (fuse_set_signal_handlers(session) == 0 &&
        fuse_session_mount(session, common->mountpoint) == 0) {
        status = serve_requests(session, control, common->foreground);
        fuse_session_unmount(session);
    }
    fuse_remove_signal_handlers(session);
    fuse_session_destroy(session);
    return status;
}

static int configure(struct control_socket *control, const struct slow_options *options)
{
    struct slowfs *fs = control->fs;
    faults_init(&fs->faults);
    fs->attr_timeout_s = options->attr_timeout_s;
    fs->page_cache = options->page_cache;
    fs->as_caller = options->as_caller || options->root_squash;
    fs->root_squash = options->root_squash;
    if (fs->as_caller && geteuid() != 0)
        return fail(fs->root_squash ? "root_squash" : "as_caller", "needs root");
    int error = nodes_init(&fs->nodes, options->source);
    if (error < 0)
        return fail(options->source, strerror(-error));

    char command[64];
    snprintf(command, sizeof command, "latency all %s", options->latency ? options->latency : "0");
    const char *complaint = commands_run(fs, command, stdout);
    if (complaint)
        return fail("latency", complaint);

    if (!options->control)
        return EXIT_SUCCESS;
    if (options->control[0] != '/')
        return fail(options->control, "the control socket needs an absolute path");
    error = control_listen(control, options->control);
    return error < 0 ? fail(options->control, strerror(-error)) : EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    if (argc > 3 && strcmp(argv[1], "--send") == 0)
        return control_send(argv[2], argv + 3);

    /* Static, since the control thread uses them until the process is gone. */
    static struct slowfs fs = {.locks.lock = PTHREAD_MUTEX_INITIALIZER};
    static struct control_socket control = {.fs = &fs, .listener = -1};
    static struct slow_options options;
    struct fuse_args arguments = FUSE_ARGS_INIT(argc, argv);
    struct fuse_cmdline_opts common;
    if (fuse_opt_parse(&arguments, &options, option_table, take_source) != 0 ||
        fuse_parse_cmdline(&arguments, &common) != 0)
        return EXIT_FAILURE;
    if (common.show_help || !common.mountpoint) {
        fprintf(common.show_help ? stdout : stderr, "%s%s", usage, commands_help);
        return common.show_help ? EXIT_SUCCESS : EXIT_FAILURE;
    }

    int status = configure(&control, &options);
    if (status == EXIT_SUCCESS)
        status = mount_and_serve(&control, &arguments, &common);
    if (control.listener >= 0)
        unlink(options.control);
    return status;
}
