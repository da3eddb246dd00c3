#include "backing/calls.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "backing/descriptor.h"
#include "base/credentials.h"

#define STEP_FLAGS (O_PATH | O_NOFOLLOW | O_CLOEXEC)
#define BATCH_BYTES (32 * KIB)
#define RENEWING_BATCH_BYTES (512 * KIB)
enum {
    READDIRPLUS_FILES = 16,
    READDIRPLUS_STATS = 9
};

/* The users as whom one call on `fd` is tried, in turn. */
struct attempts {
    int fd;
    bool is_walk;
    unsigned count, next;
    const struct credentials *original, *users[3];
    struct credentials owner;
};

/*
 * Where the mode shuts others out, the owner comes before the daemon: each refusal costs a round
 * trip, and makes a FUSE client forget the name.
 */
static void add_stand_ins(struct attempts *tried)
{
    struct statx file;
    if (geteuid() != 0 || statx(tried->fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
                                STATX_MODE | STATX_UID | STATX_GID, &file) < 0)
        return;
    mode_t needed = S_ISDIR(file.stx_mode) ? S_IROTH | S_IXOTH : S_IROTH;
    bool is_private = (file.stx_mode & needed) != needed;
    tried->owner = (struct credentials){.uid = file.stx_uid, .gid = file.stx_gid};
    tried->users[tried->count++] = is_private ? &tried->owner : NULL;
    tried->users[tried->count++] = is_private ? NULL : &tried->owner;
}

/* Returns true, as the next user, if the call should be made. `result` is that of the last one. */
static bool try_next_user(struct attempts *tried, int result)
{
    if (tried->next == 0 && (tried->original = credentials_in_use()))
        tried->users[tried->count++] = tried->original;
    bool is_background = tried->is_walk || !tried->original || tried->original->is_background;
    bool goes_on = tried->next == 0 || result == -EACCES;
    if (goes_on && is_background && tried->next == tried->count && tried->count < 2)
        add_stand_ins(tried);
    goes_on = tried->next == 0 || (goes_on && tried->next < tried->count);
    const struct credentials *user = goes_on ? tried->users[tried->next++] : tried->original;
    if (user != credentials_in_use())
        credentials_use(user);
    return goes_on;
}

bool backing_is_gone(int error)
{
    return error == -ENOENT || error == -ENOTDIR || error == -ESTALE || error == -ELOOP;
}

static int step(int directory_fd, const char *name, int flags, bool is_walk)
{
    int fd = 0;
    for (struct attempts tried = {directory_fd, .is_walk = is_walk}; try_next_user(&tried, fd);)
        fd = or_errno(openat(directory_fd, name, STEP_FLAGS | flags));
    return fd;
}

int backing_step(int directory_fd, const char *name)
{
    return step(directory_fd, name, 0, false);
}

/* An O_PATH open triggers an automount only with O_DIRECTORY. */
int backing_walk(int directory_fd, const char *names, size_t count, bool enters_last)
{
    int fd = count ? directory_fd : or_errno(fcntl(directory_fd, F_DUPFD_CLOEXEC, 0));
    for (; fd >= 0 && count > 0; count--, names += strlen(names) + 1) {
        int next = step(fd, names, count > 1 || enters_last ? O_DIRECTORY : 0, true);
        if (fd != directory_fd)
            close(fd);
        fd = next;
    }
    return fd;
}

int backing_reopen(int fd, int flags)
{
    int opened = 0;
    for (struct attempts tried = {.fd = fd}; try_next_user(&tried, opened);)
        opened = or_errno(open(fd_path(fd).text, flags | O_CLOEXEC));
    return opened;
}

int backing_reopen_past_mode(int fd, int flags)
{
    struct statx file;

    if (statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_MODE, &file) < 0)
        return -EACCES;
    mode_t mode = file.stx_mode & ALLPERMS, open_mode = mode | S_IRUSR | S_IWUSR;
    if (open_mode == mode || backing_set_mode(fd, open_mode) < 0)
        return -EACCES;
    int opened = backing_reopen(fd, flags);
    int error = backing_set_mode(fd, mode);
    if (error)
        backing_release(opened);
    return error ? error : opened;
}

int backing_reopen_unseen(int fd, int flags)
{
    int opened = backing_reopen(fd, flags | O_NOATIME);
    return opened == -EPERM ? backing_reopen(fd, flags) : opened;
}

int backing_create(int directory_fd, const char *name, int flags, mode_t mode)
{
    /* The name may have appeared outside, as anything: a FIFO must not hang the open. */
    int fd = or_errno(
        openat(directory_fd, name, flags | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, mode));
    if (fd >= 0)
        fcntl(fd, F_SETFL, flags);
    return fd;
}

void backing_release(int fd)
{
    if (fd >= 0)
        close(fd);
}

void backing_touch(int fd)
{
    backing_release(backing_reopen(fd, O_RDONLY | O_NONBLOCK));
}

int backing_make(int directory_fd, const char *name, mode_t mode, dev_t device, const char *target)
{
    if (S_ISLNK(mode))
        return or_errno(symlinkat(target, directory_fd, name));
    return or_errno(S_ISDIR(mode) ? mkdirat(directory_fd, name, mode & ALLPERMS)
                                  : mknodat(directory_fd, name, mode, device));
}

int backing_link(int fd, int directory_fd, const char *name)
{
    return or_errno(linkat(AT_FDCWD, fd_path(fd).text, directory_fd, name, AT_SYMLINK_FOLLOW));
}

int backing_remove(int directory_fd, const char *name, int flags)
{
    return or_errno(unlinkat(directory_fd, name, flags));
}

int backing_rename(int directory_fd, const char *name, int new_directory_fd, const char *new_name,
                   unsigned flags)
{
    return or_errno(renameat2(directory_fd, name, new_directory_fd, new_name, flags));
}

int backing_set_owner(int fd, uid_t owner, gid_t group)
{
    return or_errno(fchownat(fd, "", owner, group, AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW));
}

int backing_set_mode(int fd, mode_t mode)
{
    return or_errno(chmod(fd_path(fd).text, mode));
}

int backing_set_size(int fd, uint64_t size)
{
    return or_errno(truncate(fd_path(fd).text, (off_t)size));
}

int backing_set_times(int fd, const struct timespec times[2])
{
    return or_errno(utimensat(AT_FDCWD, fd_path(fd).text, times, 0));
}

int backing_set_xattr(int fd, const char *name, const void *value, size_t size, int flags)
{
    return or_errno(value ? setxattr(fd_path(fd).text, name, value, size, flags)
                          : removexattr(fd_path(fd).text, name));
}

int backing_flags_ioctl(int fd, unsigned command, void *argument)
{
    int opened = backing_reopen(fd, O_RDONLY | O_NONBLOCK);
    int result = opened < 0 ? opened : or_errno(ioctl(opened, command, argument));
    backing_release(opened);
    return result < 0 ? result : 0;
}

int backing_get_xattr(int fd, const char *name, char *buffer, size_t room)
{
    int size = 0;
    for (struct attempts tried = {.fd = fd}; try_next_user(&tried, size);)
        size = or_errno(name ? getxattr(fd_path(fd).text, name, buffer, room)
                             : listxattr(fd_path(fd).text, buffer, room));
    return size;
}

int backing_read_link(int fd, char *buffer, size_t room)
{
    return or_errno(readlinkat(fd, "", buffer, room));
}

int backing_get_space(int fd, struct statvfs *space)
{
    return or_errno(fstatvfs(fd, space));
}

/*
 * After its first getdents, the NFS client uses READDIRPLUS only if there have been over 8 stats in
 * the folder since the last one. It counts none of a file with unsent writes, so several are tried.
 * Returns whether the next getdents will use it.
 */
static bool ask_for_readdirplus(int fd, const char *batch, int size)
{
    int files = 0;

    for (int at = 0; at < size && files < READDIRPLUS_FILES;) {
        const struct dirent64 *found = (const struct dirent64 *)(batch + at);
        at += found->d_reclen;
        if (strcmp(found->d_name, ".") == 0 || strcmp(found->d_name, "..") == 0)
            continue;
        int file = openat(fd, found->d_name, STEP_FLAGS);
        if (file < 0)
            return false;
        struct statx unused;
        for (int i = 0; i < READDIRPLUS_STATS; i++)
            statx(file, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &unused);
        close(file);
        files++;
    }
    return files == READDIRPLUS_FILES;
}

int backing_list(int fd, bool renews, int (*add)(void *context, const struct backing_entry *entry),
                 void *context)
{
    size_t room = renews ? RENEWING_BATCH_BYTES : BATCH_BYTES;
    char *batch = malloc(room);
    int error = batch ? 0 : -ENOMEM;

    /*
     * With its own copy gone, the NFS client serves the first call wholly by READDIRPLUS. Newer
     * kernels end that call after 17 names.
     */
    renews = renews && posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED) == 0;
    for (int size; !error && (size = or_errno(getdents64(fd, batch, room)));) {
        error = size < 0 ? size : 0;
        for (int at = 0; !error && at < size;) {
            const struct dirent64 *found = (const struct dirent64 *)(batch + at);
            error =
                add(context, &(struct backing_entry){batch + at + offsetof(struct dirent64, d_name),
                                                     found->d_ino, DTTOIF(found->d_type), renews});
            at += found->d_reclen;
        }
        renews = renews && !error && ask_for_readdirplus(fd, batch, size);
    }
    free(batch);
    return error;
}
