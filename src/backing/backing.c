#include "backing/backing.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/clock.h"
#include "base/log.h"

enum {
    MAX_CLOSING_THREADS = 32
};

static struct timespec to_timespec(struct statx_timestamp time)
{
    return (struct timespec){.tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec};
}

static int stat_fd(int fd, int sync, struct status *status)
{
    struct statx found;
    uint64_t asked_ns = clock_now_ns();
    int error = or_errno(statx(fd, "", AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | sync,
                               STATX_BASIC_STATS | STATX_BTIME, &found));
    if (error)
        return error;
    *status = (struct status){
        .asked_ns = asked_ns,
        .birth_wall_ns =
            found.stx_mask & STATX_BTIME ? timespec_to_ns(to_timespec(found.stx_btime)) : 0,
        .stat.st_dev = makedev(found.stx_dev_major, found.stx_dev_minor),
        .stat.st_ino = found.stx_ino,
        .stat.st_mode = found.stx_mode,
        .stat.st_nlink = found.stx_nlink,
        .stat.st_uid = found.stx_uid,
        .stat.st_gid = found.stx_gid,
        .stat.st_rdev = makedev(found.stx_rdev_major, found.stx_rdev_minor),
        .stat.st_size = (off_t)found.stx_size,
        .stat.st_blksize = (blksize_t)found.stx_blksize,
        .stat.st_blocks = (blkcnt_t)found.stx_blocks,
        .stat.st_atim = to_timespec(found.stx_atime),
        .stat.st_mtim = to_timespec(found.stx_mtime),
        .stat.st_ctim = to_timespec(found.stx_ctime),
    };
    return 0;
}

static uint32_t hash_file_handle(int fd)
{
    _Alignas(struct file_handle) char bytes[sizeof(struct file_handle) + MAX_HANDLE_SZ];
    struct file_handle *handle = (struct file_handle *)bytes;
    int mount_id;

    handle->handle_bytes = MAX_HANDLE_SZ;
    if (name_to_handle_at(fd, "", handle, &mount_id, AT_EMPTY_PATH) < 0)
        return 0;
    return (uint32_t)XXH3_64bits(handle->f_handle, handle->handle_bytes) | 1;
}

static int stat_in_backing(const struct backing *backing, int fd, int sync, struct status *status)
{
    int error = stat_fd(fd, sync, status);
    if (error)
        return error;
    if (status->stat.st_dev == backing->view_device)
        return -ELOOP;
    /* A filesystem that is mounted again gets a new device number, and holds the same files. */
    if (status->stat.st_dev == backing->device)
        status->stat.st_dev = 0;
    if (backing->mount.is_overlay) { /* its first change gives a file a new birth */
        status->birth_wall_ns = 0;
    } else {
        status->handle_hash = hash_file_handle(fd);
        status->has_lasting_handle =
            status->handle_hash && !backing->mount.is_fuse && status->stat.st_dev == 0;
    }
    return 0;
}

int backing_stat(const struct backing *backing, int fd, struct status *status)
{
    return stat_in_backing(backing, fd, AT_STATX_FORCE_SYNC, status);
}

int backing_identify(const struct backing *backing, int fd, struct status *status)
{
    return stat_in_backing(backing, fd, AT_STATX_DONT_SYNC, status);
}

int backing_adopt_file(struct backing *backing, int fd, struct descriptor **descriptor)
{
    /* We read ahead ourselves, and would never drop what the backing's kernel cache added. */
    if (fd >= 0)
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    return descriptor_adopt(&backing->closer, fd, descriptor);
}

static struct descriptor *get_top(struct backing *backing)
{
    pthread_mutex_lock(&backing->lock);
    struct descriptor *top = descriptor_get(backing->top);
    pthread_mutex_unlock(&backing->lock);
    return top;
}

static void set_top(struct backing *backing, struct descriptor *top)
{
    pthread_mutex_lock(&backing->lock);
    struct descriptor *old = backing->top;
    backing->top = top;
    pthread_mutex_unlock(&backing->lock);
    descriptor_put(old);
}

int backing_step(int directory_fd, const char *name)
{
    return or_errno(openat(directory_fd, name, O_PATH | O_NOFOLLOW | O_CLOEXEC));
}

int backing_walk(struct backing *backing, const char *names, size_t count)
{
    struct descriptor *top = get_top(backing);
    if (!top)
        return -ENOTCONN;
    int fd = or_errno(fcntl(top->fd, F_DUPFD_CLOEXEC, 0));
    descriptor_put(top);
    for (; fd >= 0 && count > 0; count--, names += strlen(names) + 1) {
        int next = backing_step(fd, names);
        close(fd);
        fd = next;
    }
    return fd;
}

bool backing_is_remote(const struct backing *backing)
{
    return backing->mount.is_fuse || backing->mount.is_network;
}

bool backing_is_away(struct backing *backing)
{
    pthread_mutex_lock(&backing->lock);
    bool away = !backing->top;
    pthread_mutex_unlock(&backing->lock);
    return away;
}

bool backing_is_outage(int error)
{
    static const int outages[] = {ENOTCONN,  ECONNABORTED, ECONNRESET,  ECONNREFUSED, ETIMEDOUT,
                                  EHOSTDOWN, EHOSTUNREACH, ENETUNREACH, ENETDOWN,     EIO};
    for (size_t i = 0; i < COUNT_OF(outages); i++)
        if (error == -outages[i])
            return true;
    return false;
}

/* What is at the backing's path now. */
struct finding {
    struct descriptor *top;
    struct mount_facts mount;
    struct status status;
};

static int find(struct backing *backing, struct finding *found)
{
    int fd = or_errno(open(backing->path, O_PATH | O_DIRECTORY | O_CLOEXEC));
    if (fd < 0)
        return fd;
    int error = stat_fd(fd, AT_STATX_DONT_SYNC, &found->status);
    /* Inside a chroot the table can lack the mount that holds us. That one cannot go away. */
    int unlisted = mounts_describe(fd, &found->mount);
    if (!error && unlisted != -ENOENT)
        error = unlisted;
    if (error) {
        close(fd);
        return error;
    }
    return descriptor_adopt(&backing->closer, fd, &found->top);
}

static void accept_finding(struct backing *backing, const struct finding *found)
{
    backing->device = found->status.stat.st_dev;
    backing->found_ns = clock_now_ns();
    set_top(backing, descriptor_get(found->top));
}

/* Our mount's flags are fixed, so a stricter filesystem cannot take the old one's place. */
static bool can_replace(const struct mount_facts *old, const struct mount_facts *new)
{
    return strcmp(old->point, new->point) == 0 && strcmp(old->type, new->type) == 0 &&
           old->nosuid >= new->nosuid && old->nodev >= new->nodev && old->noexec >= new->noexec;
}

void backing_review(struct backing *backing)
{
    if (!backing->mount.point[0])
        return;
    struct mount_facts held = {.id = -1};
    struct descriptor *top = get_top(backing);
    if (top && mounts_describe(top->fd, &held) == -ENOENT) {
        log_line("%s was unmounted; waiting for it to come back", backing->mount.point);
        set_top(backing, NULL);
        descriptor_put(top);
        top = NULL;
    }

    struct finding found;
    if ((!top || backing->mount.is_fuse) && find(backing, &found) == 0) {
        struct status unused;
        bool is_new = found.mount.id != held.id && found.status.stat.st_dev != backing->view_device;
        /* A dead FUSE mount is often left where it is, and a new one mounted over it. */
        if (is_new && can_replace(&backing->mount, &found.mount) &&
            (!top || backing_stat(backing, top->fd, &unused) == -ENOTCONN)) {
            accept_finding(backing, &found);
            log_line("%s is back", backing->mount.point);
        }
        descriptor_put(found.top);
    }
    descriptor_put(top);
}

static void inherit_restrictions(const struct mount_facts *below, void *context)
{
    struct mount_facts *mount = context;
    mount->nosuid |= below->nosuid;
    mount->nodev |= below->nodev;
}

static int find_first(struct backing *backing, const char *path)
{
    backing->path = realpath(path, NULL);
    if (!backing->path)
        return -errno;
    struct finding found;
    int error = find(backing, &found);
    if (error)
        return error;
    backing->mount = found.mount;
    mounts_visit_below(backing->path, inherit_restrictions, &backing->mount);
    accept_finding(backing, &found);
    error = backing_stat(backing, found.top->fd, &found.status);
    descriptor_put(found.top);
    return error;
}

int backing_open(const char *path, struct backing **backing)
{
    struct backing *opened = calloc(1, sizeof(*opened));
    if (!opened)
        return -ENOMEM;
    pthread_mutex_init(&opened->lock, NULL);
    closer_init(&opened->closer, workers_create("crema-close", MAX_CLOSING_THREADS));
    int error = opened->closer.workers ? find_first(opened, path) : -ENOMEM;
    if (error) {
        backing_close(opened);
        return error;
    }
    *backing = opened;
    return 0;
}

void backing_close(struct backing *backing)
{
    if (!backing)
        return;
    set_top(backing, NULL);
    workers_destroy(backing->closer.workers);
    free(backing->path);
    free(backing);
}
