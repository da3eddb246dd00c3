#include "tier/disk/folder.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "tier/tier.h"

/* How long a daemon may take to notice its unmount, and then to save its pages and exit. */
#define SERVING_TIMEOUT_NS SECOND_NS
#define STOPPING_TIMEOUT_NS (60 * SECOND_NS)
#define LOCK_RETRY_NS (10 * MILLISECOND_NS)

static const char *const file_names[FOLDER_FILES] = {
    [FILE_LABEL] = "cremafs.label",
    [FILE_INDEX] = "cremafs.index",
    [FILE_PAGES] = "cremafs.pages",
};

static int refuse(const struct folder *folder, int error, const char *reason)
{
    log_error("cannot use the disk folder %s: %s", folder->path, reason);
    return error;
}

static int refuse_if_failed(const struct folder *folder, int result)
{
    return result < 0 ? refuse(folder, result, strerror(-result)) : 0;
}

static int lock(const struct folder *folder, int fd, uint64_t timeout_ns)
{
    uint64_t deadline_ns = clock_now_ns() + timeout_ns;
    int error;
    while ((error = or_errno(flock(fd, LOCK_EX | LOCK_NB))) == -EWOULDBLOCK) {
        if (clock_now_ns() >= deadline_ns)
            return refuse(folder, -EBUSY, "it is locked by another daemon; give each its own");
        clock_sleep(LOCK_RETRY_NS);
    }
    return refuse_if_failed(folder, error);
}

static int enter(struct folder *folder)
{
    if (mkdir(folder->path, S_IRWXU) < 0 && errno != EEXIST)
        return refuse_if_failed(folder, -errno);
    folder->fd = or_errno(open(folder->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC));
    if (folder->fd < 0)
        return refuse_if_failed(folder, folder->fd);
    struct stat status;
    if (fstat(folder->fd, &status) < 0 || status.st_uid != geteuid())
        return refuse(folder, -EPERM, "it belongs to another user");
    return lock(folder, folder->fd, SERVING_TIMEOUT_NS);
}

static bool is_ours(const struct stat *status)
{
    return S_ISREG(status->st_mode) && status->st_uid == geteuid() && status->st_nlink == 1;
}

static bool may_be_there(const struct folder *folder, const char *name)
{
    struct stat status;
    for (unsigned file = 0; file < FOLDER_FILES; file++)
        if (strcmp(name, file_names[file]) == 0)
            return fstatat(folder->fd, name, &status, AT_SYMLINK_NOFOLLOW) == 0 && is_ours(&status);
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0 || strcmp(name, "lost+found") == 0;
}

static int check_contents(const struct folder *folder)
{
    DIR *listing = opendir(fd_path(folder->fd).text);
    if (!listing)
        return refuse_if_failed(folder, -errno);
    const struct dirent *entry;
    while ((entry = readdir(listing)) && may_be_there(folder, entry->d_name))
        continue;
    if (entry)
        log_error(
            "cannot use the disk folder %s: it holds %s, which is not ours; name an empty one",
            folder->path, entry->d_name);
    int error = entry ? -ENOTEMPTY : 0;
    closedir(listing);
    return error;
}

static int open_file(struct folder *folder, enum folder_file file)
{
    int fd = or_errno(openat(folder->fd, file_names[file],
                             O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, S_IRUSR | S_IWUSR));
    folder->files[file] = fd;
    if (fd < 0)
        return refuse_if_failed(folder, fd);
    /* Others may have been able to write to the folder since we listed it. */
    struct stat status;
    if (fstat(fd, &status) < 0 || !is_ours(&status))
        return refuse(folder, -EPERM, "it holds a file that is not ours");
    return 0;
}

static int check_label(const struct folder *folder, const struct label *label,
                       enum label_match *match)
{
    struct label found;
    bool is_whole = pread(folder->files[FILE_LABEL], &found, sizeof(found), 0) == sizeof(found);
    *match = is_whole ? label_compare(&found, label) : LABEL_DAMAGED;
    if (*match == LABEL_OTHER_VERSION)
        return refuse(folder, -EPROTO, "its format is of another version; empty it");
    if (*match == LABEL_OTHER_BACKING)
        return refuse(folder, -EEXIST, "it was made for another backing; empty it or name another");
    return 0;
}

static uint64_t size_of(const struct folder *folder, enum folder_file file)
{
    struct stat status;
    return fstat(folder->files[file], &status) == 0 ? status.st_size : 0;
}

static int start_empty(struct folder *folder, const struct label *label, enum label_match match)
{
    if (match == LABEL_OTHER_PAGE_SIZE)
        log_line("the disk folder %s was filled with another page_size, so it starts empty",
                 folder->path);
    else
        folder->was_damaged = size_of(folder, FILE_INDEX) || size_of(folder, FILE_PAGES);

    for (unsigned file = 0; file < FOLDER_FILES; file++) {
        int error = folder_limit(folder, file, 0);
        if (error)
            return refuse_if_failed(folder, error);
    }
    /* A full disk must not stop the mount. Without its label, the folder starts empty again. */
    folder_write(folder, FILE_LABEL, label, sizeof(*label), 0);
    return 0;
}

static int take_over(struct folder *folder, const struct label *label, enum label_match match)
{
    int error = refuse_if_failed(folder, or_errno(fchmod(folder->fd, S_IRWXU)));
    if (!error)
        error = open_file(folder, FILE_INDEX);
    if (!error)
        error = open_file(folder, FILE_PAGES);
    if (error)
        return error;
    folder->is_direct = fcntl(folder->files[FILE_PAGES], F_SETFL, O_DIRECT) == 0;
    posix_fadvise(folder->files[FILE_PAGES], 0, 0, POSIX_FADV_RANDOM);
    return match == LABEL_FITS ? 0 : start_empty(folder, label, match);
}

int folder_open(struct folder *folder, const char *path, const struct label *label)
{
    *folder = (struct folder){.path = strdup(path), .fd = -1, .files = {-1, -1, -1}};
    enum label_match match;
    int error = folder->path ? enter(folder) : tier_out_of_memory();
    if (!error)
        error = check_contents(folder);
    if (!error)
        error = open_file(folder, FILE_LABEL);
    if (!error)
        error = lock(folder, folder->files[FILE_LABEL], STOPPING_TIMEOUT_NS);
    if (!error)
        error = check_label(folder, label, &match);
    return error ? error : take_over(folder, label, match);
}

void folder_close(struct folder *folder)
{
    for (unsigned file = 0; file < FOLDER_FILES; file++)
        if (folder->files[file] >= 0)
            close(folder->files[file]);
    if (folder->fd >= 0)
        close(folder->fd);
    free(folder->path);
}

void folder_announce_stop(const struct folder *folder)
{
    flock(folder->fd, LOCK_UN);
}

void folder_unlock(const struct folder *folder)
{
    flock(folder->files[FILE_LABEL], LOCK_UN);
    flock(folder->fd, LOCK_UN);
}

int folder_lock(const struct folder *folder)
{
    int error = lock(folder, folder->fd, SERVING_TIMEOUT_NS);
    return error ? error : lock(folder, folder->files[FILE_LABEL], SERVING_TIMEOUT_NS);
}

int folder_limit(const struct folder *folder, enum folder_file file, uint64_t bytes)
{
    if (size_of(folder, file) <= bytes)
        return 0;
    return or_errno(ftruncate(folder->files[file], (off_t)bytes));
}

int folder_write(const struct folder *folder, enum folder_file file, const void *data, size_t bytes,
                 uint64_t offset)
{
    int fd = folder->files[file];
    for (size_t done = 0; done < bytes;) {
        int result =
            or_errno(pwrite(fd, (const char *)data + done, bytes - done, (off_t)(offset + done)));
        if (result <= 0 && result != -EINTR)
            return result ? result : -EIO;
        done += result > 0 ? result : 0;
    }
    if (file != FILE_PAGES || folder->is_direct)
        return 0;
    int error = or_errno(fdatasync(fd)); /* only clean pages can be dropped */
    posix_fadvise(fd, (off_t)offset, (off_t)bytes, POSIX_FADV_DONTNEED);
    return error;
}

bool folder_is_removed(const struct folder *folder)
{
    struct stat status;
    return fstat(folder->files[FILE_PAGES], &status) == 0 && status.st_nlink == 0;
}
