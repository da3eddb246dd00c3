/* Turns a statx of the backing into a status. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "backing/backing.h"

static struct timespec to_timespec(struct statx_timestamp time)
{
    return (struct timespec){.tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec};
}

static struct status to_status(const struct statx *found, uint64_t asked_ns)
{
    return (struct status){
        .asked_ns = asked_ns,
        .birth_wall_ns =
            found->stx_mask & STATX_BTIME ? timespec_to_ns(to_timespec(found->stx_btime)) : 0,
        .stat.st_dev = makedev(found->stx_dev_major, found->stx_dev_minor),
        .stat.st_ino = found->stx_ino,
        .stat.st_mode = found->stx_mode,
        .stat.st_nlink = found->stx_nlink,
        .stat.st_uid = found->stx_uid,
        .stat.st_gid = found->stx_gid,
        .stat.st_rdev = makedev(found->stx_rdev_major, found->stx_rdev_minor),
        .stat.st_size = (off_t)found->stx_size,
        .stat.st_blksize = found->stx_blksize,
        .stat.st_blocks = (blkcnt_t)found->stx_blocks,
        .stat.st_atim = to_timespec(found->stx_atime),
        .stat.st_mtim = to_timespec(found->stx_mtime),
        .stat.st_ctim = to_timespec(found->stx_ctime),
    };
}

static void add_file_handle(int fd, struct status *status)
{
    _Alignas(struct file_handle) char bytes[sizeof(struct file_handle) + MAX_HANDLE_SZ];
    struct file_handle *handle = (struct file_handle *)bytes;
    bool is_fuse = status->traits->identity != IDENTITY_BY_INODE;
    uint32_t halves[2];
    int mount_id;

    handle->handle_bytes = MAX_HANDLE_SZ;
    /* FAT's handles hold the inode number, and shift with it. */
    if (status->traits->copies_up || (!is_fuse && status->traits->numbering == NUMBERS_SHIFT) ||
        name_to_handle_at(fd, "", handle, &mount_id, AT_EMPTY_PATH) < 0)
        return;
    status->handle_hash = (uint32_t)XXH3_64bits(handle->f_handle, handle->handle_bytes) | 1;
    status->has_lasting_handle = !is_fuse && status->stat.st_dev == 0;
    /* A FUSE handle starts with the node id, which libfuse keeps by name and shows by default. */
    memcpy(halves, handle->f_handle, sizeof(halves));
    status->is_numbered_by_client =
        is_fuse && ((uint64_t)halves[0] << 32 | halves[1]) == status->stat.st_ino;
    status->is_numbered_by_name |= status->is_numbered_by_client;
}

const struct traits *backing_traits_of(struct backing *backing, dev_t device)
{
    struct submount below;
    return device && submounts_find(&backing->submounts, -1, device, &below) == 0 ? below.traits
                                                                                  : backing->traits;
}

/* The kernel serves what one user has cached to all, so only a mode can keep the others out. */
static void close_to_other_users(struct narrow_stat *stat)
{
    stat->st_uid = geteuid();
    stat->st_mode &= ~(S_IRWXG | S_IRWXO | S_ISUID | S_ISGID);
}

static int describe_submount(struct backing *backing, int fd, const struct statx *found,
                             struct status *status)
{
    int mount_id = found->stx_mask & STATX_MNT_ID ? (int)found->stx_mnt_id : -1;
    struct mount_info mount;
    struct submount below;

    int error = submounts_find(&backing->submounts, mount_id, status->stat.st_dev, &below);
    if (error) /* a subvolume has a device of its own, and no mount */
        return error == -ENOENT ? 0 : error;
    if (below.wants_probe && S_ISDIR(found->stx_mode) && mounts_describe(fd, &mount) == 0) {
        below.traits = traits_of_mount(&mount, fd);
        submounts_set_traits(&backing->submounts, below.mount_id, below.traits);
    }
    status->traits = below.traits;
    bool is_closed = (backing->has_other_users && below.is_private) ||
                     (backing->must_be_local && below.traits->is_remote);
    if (is_closed && (found->stx_attributes | ~found->stx_attributes_mask) & STATX_ATTR_MOUNT_ROOT)
        close_to_other_users(&status->stat);
    return 0;
}

static int stat_in_backing(struct backing *backing, int fd, int sync, struct status *status)
{
    struct statx found;
    uint64_t asked_ns = clock_now_ns();

    int error = or_errno(statx(fd, "", AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW | sync,
                               STATX_BASIC_STATS | STATX_BTIME | STATX_MNT_ID, &found));
    if (error)
        return error;
    *status = to_status(&found, asked_ns);
    if (status->stat.st_dev == backing->view_device)
        return -ELOOP;
    status->traits = backing->traits;
    /* A filesystem that is mounted again gets a new device number, and holds the same files. */
    if (status->stat.st_dev == backing->device)
        status->stat.st_dev = 0;
    else if ((error = describe_submount(backing, fd, &found, status)))
        return error;
    status->is_automount = found.stx_attributes & STATX_ATTR_AUTOMOUNT ||
                           (status->traits->is_automounter && S_ISDIR(found.stx_mode));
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
