#include "mount.h"

#include <errno.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <limits.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "console.h"

static pthread_mutex_t lock = PTHREAD_MUTEX_INITIALIZER;
static struct mount *known_mounts; /* foreign ones too, so that each is looked up once */

int statx_cached(int folder_fd, const char *name, int flags, struct statx *attributes)
{
    flags |= AT_STATX_DONT_SYNC;
    return statx(folder_fd, name, flags, STATX_TYPE | STATX_INO, attributes) < 0 ? -errno : 0;
}

dev_t device_of(const struct statx *attributes)
{
    return makedev(attributes->stx_dev_major, attributes->stx_dev_minor);
}

int mount_open_control(const struct mount *mount, const char *name)
{
    char path[PATH_MAX];
    struct statx attributes;

    if (!mount->top)
        return -ENOTOP;
    if (snprintf(path, sizeof(path), "%s/.crema/%s", mount->top, name) >= PATH_MAX)
        return -ENAMETOOLONG;
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        return errno == ENOENT ? -EGONE : -errno;
    if (statx_cached(fd, "", AT_EMPTY_PATH, &attributes) == 0 &&
        device_of(&attributes) == mount->device)
        return fd;
    close(fd);
    return -EGONE;
}

int mount_ioctl(const struct mount *mount, unsigned long command, void *argument)
{
    int fd = mount_open_control(mount, "");
    if (fd < 0)
        return fd;
    int error = ioctl(fd, command, argument) < 0 ? -errno : 0;
    close(fd);
    return error;
}

/* A bind mount may show only a folder, and any mount may lie hidden under another. */
static bool shows_top(struct libmnt_fs *entry, dev_t device)
{
    const char *root = mnt_fs_get_root(entry);
    struct statx attributes;

    return root && strcmp(root, "/") == 0 &&
           statx_cached(AT_FDCWD, mnt_fs_get_target(entry), 0, &attributes) == 0 &&
           device_of(&attributes) == device;
}

static int take_entry(struct libmnt_fs *entry, struct mount *mount)
{
    const char *source = mnt_fs_get_source(entry);
    char *owner = NULL;

    mnt_fs_get_option(entry, "user_id", &owner, NULL);
    mount->owner = owner ? strtoul(owner, NULL, 10) : 0;
    if (!shows_top(entry, mount->device))
        return 0;
    mount->top = strdup(mnt_fs_get_target(entry));
    mount->backing = strdup(source ? source : "");
    return mount->top && mount->backing ? 0 : -ENOMEM;
}

/* `subtype=` can rename a mount, so any FUSE mount with our stats file is ours too. */
static int describe(struct mount *mount)
{
    struct libmnt_table *table = mnt_new_table_from_file("/proc/self/mountinfo");
    struct libmnt_iter *position = mnt_new_iter(MNT_ITER_FORWARD);
    struct libmnt_fs *entry;
    int error = table && position ? 0 : -ENOTABLE;

    while (!error && !mount->top && mnt_table_next_fs(table, position, &entry) == 0) {
        if (mnt_fs_get_devno(entry) != mount->device ||
            strncmp(mnt_fs_get_fstype(entry), "fuse", strlen("fuse")) != 0)
            continue;
        mount->is_cremafs = strcmp(mnt_fs_get_fstype(entry), "fuse.cremafs") == 0;
        error = take_entry(entry, mount);
    }
    mnt_free_iter(position);
    mnt_unref_table(table);
    int fd = error || mount->is_cremafs ? -1 : mount_open_control(mount, "stats.json");
    if (fd >= 0) {
        mount->is_cremafs = true;
        close(fd);
    }
    return error;
}

static void free_mount(struct mount *mount)
{
    free(mount->top);
    free(mount->backing);
    free(mount);
}

static int add_mount(dev_t device)
{
    struct mount *mount = calloc(1, sizeof(*mount));
    if (!mount)
        return -ENOMEM;
    mount->device = device;
    int error = describe(mount);
    if (error) {
        free_mount(mount);
        return error;
    }
    mount->next = known_mounts;
    known_mounts = mount;
    return 0;
}

int mount_of_device(dev_t device, const struct mount **mount)
{
    pthread_mutex_lock(&lock);
    const struct mount *known = known_mounts;
    while (known && known->device != device)
        known = known->next;
    int error = known ? 0 : add_mount(device);
    if (!known)
        known = known_mounts;
    pthread_mutex_unlock(&lock);
    if (error)
        return error;
    *mount = known;
    return known->is_cremafs ? 0 : -ENOTCREMA;
}

const struct mount *mount_named(const char *path)
{
    const struct mount *mount = NULL;
    struct statx attributes;

    int error = statx_cached(AT_FDCWD, path, 0, &attributes);
    if (!error)
        error = mount_of_device(device_of(&attributes), &mount);
    if (!error && !mount->top)
        error = -ENOTOP;
    if (!error)
        return mount;
    complain("%s: %s", path, mount_explain(NULL, error));
    return NULL;
}

const struct mount *mounts_known(void)
{
    return known_mounts;
}

void mounts_forget(void)
{
    for (struct mount *mount; (mount = known_mounts); free_mount(mount))
        known_mounts = mount->next;
}

bool mount_is_ours(const struct mount *mount)
{
    return geteuid() == 0 || geteuid() == mount->owner;
}

const char *mount_explain(const struct mount *mount, int error)
{
    if (error == -EPERM && mount && !mount_is_ours(mount))
        return "not permitted: only root and the mount's owner may do this";
    switch (-error) {
    case ENOTCREMA:
        return "not in a cremafs mount";
    case ENOTOP:
        return "the top of this cremafs mount, which has its .crema folder, is not visible here";
    case ENOTABLE:
        return "cannot read /proc/self/mountinfo";
    case EGONE:
        return "no longer mounted";
    case ENOTFILE:
        return "neither a regular file nor a folder";
    case EBUDGET:
        return "the budget has no room to pin it";
    case ENOTCONN:
    case ECONNABORTED:
        return "the mount's daemon, or its backing, has gone";
    case ENOTTY:
    case ENOSYS:
        return "the mount's daemon does not know this command";
    default:
        return strerror(-error);
    }
}

bool mount_complain(const struct mount *mount, int error)
{
    return complain("%s: %s", mount->top ? mount->top : "the mount", mount_explain(mount, error));
}
