#include "daemon/session.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "base/workers.h"

/* FUSE_DIRECT_IO_ALLOW_MMAP, from Linux 6.6, as a bit of the second word of flags. */
#define FLAGS2_DIRECT_IO_ALLOW_MMAP (1U << (36 - 32))

/* Static, because libfuse passes no context of ours to its I/O hooks or its logger. */
static struct {
    int device_fd, notify_fd;
    const struct fuse_init_in *offer; /* while INIT is being answered */
    struct fuse_session *fuse;        /* never freed: libfuse can free only what it unmounted */
    bool is_mounting, is_replaying;
    char mount_error[256];
} hooks;
static _Thread_local bool has_replied;

static void __attribute__((format(printf, 2, 0)))
log_libfuse(enum fuse_log_level level, const char *format, va_list arguments)
{
    char line[1024];
    vsnprintf(line, sizeof(line), format, arguments);
    line[strcspn(line, "\n")] = '\0';
    if (!hooks.is_mounting || level > FUSE_LOG_ERR)
        log_line("%s", line);
    else if (!hooks.mount_error[0])
        snprintf(hooks.mount_error, sizeof(hooks.mount_error), "%.250s", line);
}

static uint32_t offered_flags2(const struct fuse_init_in *offer)
{
    return offer->flags & FUSE_INIT_EXT ? offer->flags2 : 0;
}

/* libfuse 3.14 cannot ask for these two, so they are added to its reply on the way out. */
static void amend_init_reply(struct fuse_init_out *reply)
{
    reply->flags |= hooks.offer->flags & (FUSE_PARALLEL_DIROPS | FUSE_INIT_EXT);
    reply->flags2 |= offered_flags2(hooks.offer) & FLAGS2_DIRECT_IO_ALLOW_MMAP;
}

static ssize_t write_hook(int fd, struct iovec *parts, int count, void *context)
{
    (void)fd, (void)context;
    if (hooks.offer && count == 2 && parts[1].iov_len >= offsetof(struct fuse_init_out, unused))
        amend_init_reply(parts[1].iov_base);
    const struct fuse_out_header *header = parts[0].iov_base;
    if (hooks.is_replaying)
        return header->len;
    has_replied = true;
    ssize_t written = writev(header->unique ? hooks.device_fd : hooks.notify_fd, parts, count);
    /* libfuse prints every error but ENOENT, and ENODEV only means that we were unmounted. */
    if (written < 0 && errno == ENODEV)
        errno = ENOENT;
    return written;
}

static ssize_t read_hook(int fd, void *buffer, size_t size, void *context)
{
    (void)fd, (void)context;
    return read(hooks.device_fd, buffer, size);
}

static bool add_option(char **list, bool is_wanted, const char *option)
{
    return !is_wanted || fuse_opt_add_opt(list, option) == 0;
}

/* Later options win: our defaults come first, then the user's, then the backing's restrictions. */
static char *mount_options(const struct options *options, const struct backing *backing)
{
    const struct mount_info *mount = &backing->mount;
    char source[PATH_MAX + sizeof("fsname=")];
    char max_read[32];
    char *list = NULL;

    snprintf(source, sizeof(source), "fsname=%s", backing->path);
    snprintf(max_read, sizeof(max_read), "max_read=%u", options->fs.max_read_bytes);
    if (fuse_opt_add_opt_escaped(&list, source) == 0 &&
        add_option(&list, true, "subtype=cremafs,default_permissions") &&
        add_option(&list, options->fuse_options, options->fuse_options) &&
        add_option(&list, options->fs.max_read_bytes, max_read) &&
        add_option(&list, options->allow_other, "allow_other") &&
        add_option(&list, mount->read_only, "ro") && add_option(&list, mount->nosuid, "nosuid") &&
        add_option(&list, mount->nodev, "nodev") && add_option(&list, mount->noexec, "noexec"))
        return list;
    free(list);
    return NULL;
}

/*
 * Replaces fuse_session_unmount, which forks and execs. The exec closes the child's copies of our
 * backing descriptors, and on a FUSE backing that hangs, each close waits for its FLUSH. This
 * thread takes a descriptor table of its own before any is opened, so its child inherits none.
 */
static void *unmount_on_stop(void *argument)
{
    struct session *session = argument;
    char *words[] = {"fusermount3", "-u", "-q", "-z", "--", (char *)session->mount_point, NULL};
    pid_t child;

    while (sem_wait(&session->stop) < 0)
        continue;
    if (session->is_mounted && umount2(session->mount_point, MNT_DETACH | UMOUNT_NOFOLLOW) < 0 &&
        posix_spawnp(&child, words[0], NULL, NULL, words, environ) == 0)
        waitpid(child, NULL, 0);
    return NULL;
}

/* `mount_point` is NULL if the mount exists. */
static bool create_session(struct session *session, char *list, const char *mount_point)
{
    char *words[] = {"cremafs", "-o", list};
    struct fuse_args arguments = FUSE_ARGS_INIT(COUNT_OF(words), words);

    hooks.is_mounting = true;
    session->fuse = fuse_session_new(&arguments, &ops_table, sizeof(ops_table), &session->fs->ops);
    hooks.fuse = session->fuse;
    session->is_mounted =
        session->fuse && (!mount_point || fuse_session_mount(session->fuse, mount_point) == 0);
    hooks.is_mounting = false;
    fuse_opt_free_args(&arguments);
    if (!session->is_mounted)
        log_error("cannot mount on %s%s%s; mounting needs root (in a container, --cap-add "
                  "SYS_ADMIN) or fusermount3 from the fuse3 package",
                  session->mount_point, hooks.mount_error[0] ? ": " : "", hooks.mount_error);
    return session->is_mounted;
}

/* Returns the request's size, or as session_serve does. */
static int receive(struct kernel *kernel, char *buffer)
{
    int size = kernel_read_request(kernel, buffer);
    if (size == -ECONNABORTED)
        return -ENODEV;
    /* ENOENT: the request was interrupted before we could read it. */
    return size == -ENOENT || size == -EINTR || size == -ENOMEM ? -EAGAIN : size;
}

int session_serve(struct session *session, char *buffer)
{
    struct kernel *kernel = &session->fs->kernel;
    int size = receive(kernel, buffer);
    if (size < 0)
        return size;
    has_replied = !session->prints_requests && op_read_hit(&session->fs->ops, buffer, size);
    if (!has_replied)
        kernel_dispatch(kernel, buffer, size);
    kernel_end_request(kernel);
    return has_replied;
}

/* Only respawn needs a real clone, and some sandboxes cannot make one. */
static int clone_device(int connection_fd, bool must_be_clone)
{
    int fd = or_errno(open("/dev/fuse", O_RDWR | O_CLOEXEC));
    int error = fd < 0 ? fd : or_errno(ioctl(fd, FUSE_DEV_IOC_CLONE, &(uint32_t){connection_fd}));
    if (!error)
        return fd;
    close_fds(&fd, 1);
    return must_be_clone ? error : or_errno(fcntl(connection_fd, F_DUPFD_CLOEXEC, 0));
}

/* INIT is always the first request, and no other comes until it is answered. */
static int receive_init(struct session *session)
{
    char *buffer = calloc(1, REQUEST_BUFFER_BYTES);
    int size = buffer ? or_errno(read(session->device_fd, buffer, REQUEST_BUFFER_BYTES)) : -ENOMEM;
    if (size >= 0)
        memcpy(session->init_request, buffer, INIT_REQUEST_BYTES);
    free(buffer);
    return size < 0 ? size : 0;
}

/* libfuse serves nothing before it has seen INIT, so a daemon that takes over replays it. */
static int answer_init(struct session *session, int connection_fd, bool is_replay)
{
    static const struct fuse_custom_io io = {.writev = write_hook, .read = read_hook};
    struct kernel *kernel = &session->fs->kernel;
    _Alignas(uint64_t) char request[INIT_REQUEST_BYTES];
    struct fuse_in_header *header = (struct fuse_in_header *)request;

    int error = session->device_fd < 0 ? session->device_fd
                                       : fuse_session_custom_io(session->fuse, &io, connection_fd);
    if (error || (!is_replay && (error = receive_init(session))))
        return error;
    memcpy(request, session->init_request, sizeof(request));
    hooks.device_fd = kernel->connection.fd = session->device_fd;
    hooks.notify_fd = kernel->connection.notify_fd = connection_fd;
    hooks.offer = (const struct fuse_init_in *)(header + 1);
    hooks.is_replaying = is_replay;
    kernel->connection.session = session->fuse;
    kernel->connection.can_map_direct = offered_flags2(hooks.offer) & FLAGS2_DIRECT_IO_ALLOW_MMAP;
    kernel_dispatch(kernel, request, min_u64(header->len, sizeof(request)));
    hooks.offer = NULL;
    hooks.is_replaying = false;
    return fuse_session_exited(session->fuse)
               ? -EPROTO
               : or_errno(fcntl(session->device_fd, F_SETFL, O_NONBLOCK));
}

static dev_t device_of(const char *mount_point)
{
    struct statx top;
    if (statx(AT_FDCWD, mount_point, AT_STATX_DONT_SYNC, 0, &top) < 0)
        return 0;
    return makedev(top.stx_dev_major, top.stx_dev_minor);
}

static bool begin(struct session *session, const struct options *options, const char *mount_point,
                  const struct backing *backing, struct fs *fs)
{
    *session = (struct session){
        .fs = fs, .device_fd = -1, .mount_point = mount_point, .prints_requests = options->debug};
    fuse_set_log_func(log_libfuse);
    char *list = mount_options(options, backing);
    sem_init(&session->stop, 0, 0);
    /* Without 0 to 2 either: they may be pipes. */
    session->has_unmounter = list && thread_start_apart(&session->unmounter, "crema-unmount", 0,
                                                        unmount_on_stop, session) == 0;
    if (!session->has_unmounter)
        log_error("out of memory or threads");
    bool is_made = session->has_unmounter &&
                   create_session(session, list, options->changes ? NULL : mount_point);
    free(list);
    return is_made;
}

static bool complete(struct session *session, const struct options *options, int error)
{
    struct kernel *kernel = &session->fs->kernel;

    if (error) {
        log_error("cannot complete FUSE_INIT with the kernel: %s", strerror(-error));
        return false;
    }
    session->fs->backing->view_device = kernel->connection.device = session->mount_device;
    kernel->connection.mount_point = session->mount_point;
    kernel->closed_files_need_loans =
        !kernel->connection.can_map_direct && options->fs.kernel_cache == KERNEL_CACHE_AUTO;
    if (kernel->closed_files_need_loans && !options->changes)
        log_line("this kernel cannot map direct handles (Linux 6.6 can), so it caches each open "
                 "file outside size, and hit_ratio is a lower bound");
    return true;
}

bool session_mount(struct session *session, const struct options *options, const char *mount_point,
                   struct backing *backing, struct fs *fs)
{
    if (!begin(session, options, mount_point, backing, fs))
        return false;
    int connection_fd = fuse_session_fd(session->fuse);
    session->device_fd = clone_device(connection_fd, options->respawn);
    int error = answer_init(session, connection_fd, false);
    session->mount_device = error ? 0 : device_of(mount_point);
    return complete(session, options, error);
}

bool session_adopt(struct session *session, const struct options *options, const char *mount_point,
                   struct backing *backing, struct fs *fs, const struct takeover *takeover)
{
    int connection_fd = takeover->fds[FD_CONNECTION];

    if (!begin(session, options, mount_point, backing, fs))
        return false;
    session->device_fd =
        takeover->is_respawn ? clone_device(connection_fd, true) : takeover->fds[FD_DEVICE];
    session->mount_device = takeover->inheritance.mount_device;
    memcpy(session->init_request, takeover->inheritance.init_request, INIT_REQUEST_BYTES);
    return complete(session, options, answer_init(session, connection_fd, true));
}

void session_unmount(struct session *session)
{
    if (!session->has_unmounter)
        return;
    session->has_unmounter = false;
    /*
     * After an outside `umount -l` we still serve open files, but the path may hold another
     * mount.
     */
    struct pollfd connection = {.fd = session->device_fd};
    session->is_mounted =
        session->is_mounted && poll(&connection, 1, 0) <= 0 &&
        (!session->mount_device || device_of(session->mount_point) == session->mount_device);
    sem_post(&session->stop);
    pthread_join(session->unmounter, NULL);
}

void session_disconnect(struct session *session)
{
    int null_fd = session->device_fd < 0 ? -1 : open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null_fd < 0)
        return;
    dup3(null_fd, session->device_fd, O_CLOEXEC);
    dup3(null_fd, fuse_session_fd(session->fuse), O_CLOEXEC);
    close(null_fd);
}

void session_free(struct session *session)
{
    if (session->device_fd >= 0)
        close(session->device_fd);
}
