#include "daemon/session.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "base/log.h"

/* FUSE_DIRECT_IO_ALLOW_MMAP, from Linux 6.6, as a bit of the second word of flags. */
#define FLAGS2_DIRECT_IO_ALLOW_MMAP (1U << (36 - 32))

/* libfuse's hooks and logger carry no context of ours. */
static struct {
    int device_fd;
    const struct fuse_init_in *offer; /* while INIT is being answered */
    struct fuse_session *displaced;
    bool is_mounting;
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
    has_replied = true;
    ssize_t written = writev(hooks.device_fd, parts, count);
    /* libfuse prints every error but ENOENT, and an unmount is no news. */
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

/* Later options win, so the user's follow our defaults, and the backing's restrictions come last.
 */
static char *mount_options(const struct options *options, const struct backing *backing)
{
    const struct mount_facts *mount = &backing->mount;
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

static bool create_and_mount(struct session *session, char *list, const char *mount_point,
                             struct fs *fs)
{
    char *words[] = {"cremafs", "-o", list};
    struct fuse_args arguments = FUSE_ARGS_INIT(COUNT_OF(words), words);

    hooks.is_mounting = true;
    session->fuse = fuse_session_new(&arguments, &fs_operations, sizeof(fs_operations), fs);
    session->is_mounted = session->fuse && fuse_session_mount(session->fuse, mount_point) == 0;
    hooks.is_mounting = false;
    fuse_opt_free_args(&arguments);
    if (!session->is_mounted)
        log_line("cannot mount on %s%s%s; mounting needs root (in a container, --cap-add "
                 "SYS_ADMIN) or fusermount3 from the fuse3 package",
                 mount_point, hooks.mount_error[0] ? ": " : "", hooks.mount_error);
    return session->is_mounted;
}

int session_receive(struct session *session, char *buffer)
{
    ssize_t size = read(session->device_fd, buffer, FS_REQUEST_BYTES);
    if (size > 0)
        return (int)size;
    if (size == 0 || errno == ECONNABORTED)
        return -ENODEV;
    /* ENOENT: the request was interrupted before we could read it. */
    return errno == ENOENT || errno == EINTR || errno == ENOMEM ? -EAGAIN : -errno;
}

bool session_handle(struct session *session, char *buffer, size_t size)
{
    if (!session->prints_requests && fs_answer_hit(session->fs, buffer, size, session->device_fd))
        return true;
    has_replied = false;
    fuse_session_process_buf(session->fuse, &(struct fuse_buf){.mem = buffer, .size = size});
    return has_replied;
}

/* INIT is always the first request, and no other comes until it is answered. */
static int answer_init(struct session *session)
{
    static const struct fuse_custom_io io = {.writev = write_hook, .read = read_hook};
    int fd = fuse_session_fd(session->fuse);

    session->device_fd = hooks.device_fd = or_errno(fcntl(fd, F_DUPFD_CLOEXEC, 0));
    int error = session->device_fd < 0 ? session->device_fd
                                       : fuse_session_custom_io(session->fuse, &io, fd);
    char *buffer = error ? NULL : calloc(1, FS_REQUEST_BYTES);
    if (!buffer)
        return error ? error : -ENOMEM;
    hooks.offer = (const struct fuse_init_in *)(buffer + sizeof(struct fuse_in_header));
    int size = session_receive(session, buffer);
    if (size > 0)
        session_handle(session, buffer, size);
    error = size < 0 ? size : or_errno(fcntl(session->device_fd, F_SETFL, O_NONBLOCK));
    session->can_map_direct = offered_flags2(hooks.offer) & FLAGS2_DIRECT_IO_ALLOW_MMAP;
    hooks.offer = NULL;
    free(buffer);
    return !error && fuse_session_exited(session->fuse) ? -EPROTO : error;
}

static dev_t device_of(const char *mount_point)
{
    struct statx top;
    if (statx(AT_FDCWD, mount_point, AT_STATX_DONT_SYNC, 0, &top) < 0)
        return 0;
    return makedev(top.stx_dev_major, top.stx_dev_minor);
}

bool session_mount(struct session *session, const struct options *options, const char *mount_point,
                   struct backing *backing, struct fs *fs)
{
    *session = (struct session){.fs = fs,
                                .device_fd = -1,
                                .mount_point = mount_point,
                                .prints_requests = options->fuse_options &&
                                                   strstr(options->fuse_options, "debug")};
    fuse_set_log_func(log_libfuse);
    char *list = mount_options(options, backing);
    if (!list)
        log_line("out of memory");
    bool is_mounted = list && create_and_mount(session, list, mount_point, fs);
    free(list);
    if (!is_mounted)
        return false;

    int error = answer_init(session);
    if (error) {
        log_line("cannot agree terms with the kernel: %s", strerror(-error));
        return false;
    }
    backing->view_device = session->mount_device = device_of(mount_point);
    fs_attach(fs, session->fuse, mount_point, session->can_map_direct);
    if (!session->can_map_direct && options->fs.kernel_cache == KERNEL_CACHE_AUTO)
        log_line("this kernel cannot map direct handles (Linux 6.6 can), so kernel_cache=auto "
                 "acts as always, and hit_ratio is a lower bound");
    return true;
}

/* After a lazy unmount we live on for the files that are open, and the path may be another's. */
static bool is_displaced(const struct session *session)
{
    struct pollfd connection = {.fd = session->device_fd};
    bool has_ended = poll(&connection, 1, 0) > 0;
    return !has_ended && session->mount_device &&
           device_of(session->mount_point) != session->mount_device;
}

void session_unmount(struct session *session)
{
    if (!session->is_mounted)
        return;
    session->is_mounted = false;
    if (!is_displaced(session)) {
        fuse_session_unmount(session->fuse);
        return;
    }
    /* libfuse cannot free a session that it has not unmounted, so this one is kept to the end. */
    hooks.displaced = session->fuse;
}

void session_disconnect(struct session *session)
{
    int null_fd = session->device_fd < 0 ? -1 : open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null_fd < 0)
        return;
    dup3(null_fd, session->device_fd, O_CLOEXEC);
    close(null_fd);
}

void session_free(struct session *session)
{
    if (session->fuse && !hooks.displaced)
        fuse_session_destroy(session->fuse);
    if (session->device_fd >= 0)
        close(session->device_fd);
}
