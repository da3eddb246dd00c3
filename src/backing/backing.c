#include "backing/backing.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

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
        .stat.st_blksize = found.stx_blksize,
        .stat.st_blocks = (blkcnt_t)found.stx_blocks,
        .stat.st_atim = to_timespec(found.stx_atime),
        .stat.st_mtim = to_timespec(found.stx_mtime),
        .stat.st_ctim = to_timespec(found.stx_ctime),
    };
    return 0;
}

static void add_file_handle(int fd, struct status *status)
{
    _Alignas(struct file_handle) char bytes[sizeof(struct file_handle) + MAX_HANDLE_SZ];
    struct file_handle *handle = (struct file_handle *)bytes;
    bool is_fuse = status->traits->identity != IDENTITY_BY_INODE;
    uint32_t halves[2];
    int mount_id;

    handle->handle_bytes = MAX_HANDLE_SZ;
    if (status->traits->copies_up ||
        name_to_handle_at(fd, "", handle, &mount_id, AT_EMPTY_PATH) < 0)
        return;
    status->handle_hash = (uint32_t)XXH3_64bits(handle->f_handle, handle->handle_bytes) | 1;
    status->has_lasting_handle = !is_fuse && status->stat.st_dev == 0;
    /* A FUSE handle starts with the node id, which libfuse keeps by name and shows by default. */
    memcpy(halves, handle->f_handle, sizeof(halves));
    status->is_numbered_by_name |=
        is_fuse && ((uint64_t)halves[0] << 32 | halves[1]) == status->stat.st_ino;
}

const struct traits *backing_traits_of(struct backing *backing, dev_t device)
{
    const struct traits *traits = backing->traits;
    if (device == 0)
        return traits;
    lock_take(&backing->lock);
    for (unsigned i = 0; i < backing->submounts.count; i++)
        if (backing->submounts.devices[i] == device)
            traits = backing->submounts.traits[i];
    lock_release(&backing->lock);
    return traits;
}

static int stat_in_backing(struct backing *backing, int fd, int sync, struct status *status)
{
    int error = stat_fd(fd, sync, status);
    if (error)
        return error;
    if (status->stat.st_dev == backing->view_device)
        return -ELOOP;
    /* A filesystem that is mounted again gets a new device number, and holds the same files. */
    if (status->stat.st_dev == backing->device)
        status->stat.st_dev = 0;
    status->traits = backing_traits_of(backing, status->stat.st_dev);
    status->is_numbered_by_name = status->traits->identity == IDENTITY_BY_NAME;
    add_file_handle(fd, status);
    return 0;
}

int backing_stat(struct backing *backing, int fd, struct status *status)
{
    return stat_in_backing(backing, fd, AT_STATX_FORCE_SYNC, status);
}

int backing_stat_since(struct backing *backing, int fd, uint64_t renewed_ns, struct status *status)
{
    int error = stat_in_backing(backing, fd, AT_STATX_SYNC_AS_STAT, status);
    status->asked_ns = renewed_ns;
    return error;
}

int backing_identify(struct backing *backing, int fd, struct status *status)
{
    return stat_in_backing(backing, fd, AT_STATX_DONT_SYNC, status);
}

int backing_adopt_file(struct backing *backing, int fd, int flags, const struct traits *traits,
                       struct descriptor **descriptor)
{
    int error = descriptor_adopt(&backing->closer, fd, descriptor);
    if (error)
        return error;
    closer_throttle(&backing->closer);
    (*descriptor)->traits = traits;
    (*descriptor)->flags = flags & (O_ACCMODE | O_APPEND | O_NOATIME);
    (*descriptor)->reads.is_ordered = traits->reads_in_order;
    /*
     * We read ahead ourselves, and know better what is cached already. But between reads that
     * run one at a time, only the kernel's read-ahead keeps the backing busy.
     */
    if (!traits->reads_in_order)
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    return 0;
}

struct descriptor *backing_top(struct backing *backing)
{
    lock_take(&backing->lock);
    struct descriptor *top = descriptor_get(backing->top);
    lock_release(&backing->lock);
    return top;
}

static void set_top(struct backing *backing, struct descriptor *top)
{
    lock_take(&backing->lock);
    descriptor_put(backing->top);
    backing->top = top;
    lock_release(&backing->lock);
}

bool backing_is_away(struct backing *backing)
{
    struct descriptor *top = backing_top(backing);
    descriptor_put(top);
    return !top;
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

static const struct traits *traits_of_mount(const struct mount_info *mount, int fd)
{
    return traits_of(mount->nordirplus ? NFS_WITHOUT_READDIRPLUS : mount->type, fd);
}

/* What is at the backing's path now. */
struct top_survey {
    const struct backing *backing;
    struct descriptor *top;
    struct status status;
    struct mount_info mount, view;
    struct submounts submounts;
};

static void note_mount(const struct mount_info *mount, void *context)
{
    struct top_survey *found = context;
    struct submounts *below = &found->submounts;
    if (mount->device == found->backing->view_device) {
        found->view = *mount;
    } else if (mount_is_below(mount, found->backing->path)) {
        found->mount.nosuid |= mount->nosuid;
        found->mount.nodev |= mount->nodev;
        if (below->count < MAX_SUBMOUNTS) {
            below->devices[below->count] = mount->device;
            below->traits[below->count++] = traits_of_mount(mount, -1);
        }
    }
}

static int survey_submounts(struct backing *backing, struct top_survey *found)
{
    int error = mounts_visit(MOUNT_TABLE, note_mount, found);
    if (error)
        return error;
    lock_take(&backing->lock);
    backing->submounts = found->submounts;
    lock_release(&backing->lock);
    return 0;
}

static int survey(struct backing *backing, struct top_survey *found)
{
    *found = (struct top_survey){.backing = backing};
    int fd = or_errno(open(backing->path, O_PATH | O_DIRECTORY | O_CLOEXEC));
    int error = descriptor_adopt(&backing->closer, fd, &found->top);
    if (!error)
        error = stat_fd(fd, AT_STATX_DONT_SYNC, &found->status);
    if (error)
        return error;
    /* Inside a chroot the table can lack the mount that holds us. That one cannot go away. */
    error = mounts_describe(fd, &found->mount);
    return error && error != -ENOENT ? error : survey_submounts(backing, found);
}

static void accept_survey(struct backing *backing, const struct top_survey *found)
{
    backing->mount = found->mount;
    backing->device = found->status.stat.st_dev;
    backing->traits = traits_of_mount(&found->mount, found->top->fd);
    set_top(backing, descriptor_get(found->top));
}

/* Our own mount's flags are fixed, so they have to cover the newcomer's. */
static const char *find_objection(const struct backing *backing, const struct top_survey *found)
{
    const struct mount_info *mount = &found->mount, *view = &found->view;
    if (mount->nosuid > view->nosuid || mount->nodev > view->nodev || mount->noexec > view->noexec)
        return "has a nosuid, nodev or noexec that this mount lacks";
    if (backing->must_be_local && traits_of(mount->type, -1)->is_remote)
        return "is remote, so allow_other needs local_permissions";
    return NULL;
}

static enum remount follow(struct backing *backing, const struct top_survey *found, bool is_away)
{
    const struct mount_info *old = &backing->mount, *mount = &found->mount;
    bool is_same = strcmp(old->point, mount->point) == 0 && strcmp(old->type, mount->type) == 0;
    /* What an unmount has uncovered is the bare mount point. */
    if (is_away && !is_same && !mount_is_below(mount, old->point))
        return REMOUNT_NONE;
    const char *objection = find_objection(backing, found);
    if (objection) {
        if (!is_away)
            log_line("the %s now at %s %s; mount the view again", mount->type, mount->point,
                     objection);
        set_top(backing, NULL);
        return REMOUNT_NONE;
    }
    log_line(is_same ? "%s is back" : "%s was mounted over; showing the new filesystem",
             is_same ? mount->point : backing->path);
    accept_survey(backing, found);
    return is_same ? REMOUNT_SAME : REMOUNT_OTHER;
}

static bool is_unmounted(const struct backing *backing, const struct descriptor *top,
                         struct mount_info *mount)
{
    return top && mounts_describe(top->fd, mount) == -ENOENT && backing->mount.point[0];
}

enum remount backing_review(struct backing *backing)
{
    enum remount remount = REMOUNT_NONE;
    struct descriptor *top = backing_top(backing);
    struct mount_info held = {.id = -1};
    struct top_survey found;

    if (is_unmounted(backing, top, &held)) {
        log_line("%s was unmounted; waiting for it to come back", backing->mount.point);
        set_top(backing, NULL);
    }
    /* After an unmount during the survey, the bare mount point would pass for a new filesystem. */
    int error = survey(backing, &found);
    backing->is_path_missing = error == -ENOENT;
    if (!error && found.mount.id != held.id && found.status.stat.st_dev != backing->view_device &&
        (backing_is_away(backing) || !is_unmounted(backing, top, &held)))
        remount = follow(backing, &found, backing_is_away(backing));
    descriptor_put(found.top);
    descriptor_put(top);
    return remount;
}

static int find_first(struct backing *backing, const char *path)
{
    struct top_survey found;
    backing->path = realpath(path, NULL);
    if (!backing->path)
        return -errno;
    int error = survey(backing, &found);
    if (!error) {
        accept_survey(backing, &found);
        error = backing_stat(backing, found.top->fd, &found.status);
    }
    descriptor_put(found.top);
    return error;
}

static struct backing *create(void)
{
    struct backing *backing = calloc(1, sizeof(*backing));
    if (backing)
        closer_init(&backing->closer, workers_create("crema-close", MAX_CLOSING_THREADS));
    if (backing && backing->closer.workers)
        return backing;
    free(backing);
    return NULL;
}

int backing_open(const char *path, struct backing **backing)
{
    struct backing *opened = create();
    int error = opened ? find_first(opened, path) : -ENOMEM;
    if (error)
        backing_close(opened);
    else
        *backing = opened;
    return error;
}

int backing_resume(const char *path, int top_fd, const struct mount_info *mount, dev_t device,
                   const struct traits *traits, struct backing **backing)
{
    struct backing *resumed = create();
    int error = resumed && (resumed->path = strdup(path)) ? 0 : -ENOMEM;
    if (!error && top_fd >= 0)
        error = descriptor_adopt(&resumed->closer, top_fd, &resumed->top);
    if (!error)
        error = survey_submounts(resumed, &(struct top_survey){.backing = resumed});
    if (error) {
        backing_close(resumed);
        return error;
    }
    resumed->mount = *mount;
    resumed->device = device;
    resumed->traits = traits;
    *backing = resumed;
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
