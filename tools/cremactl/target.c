#include "target.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"

struct target *target_create(const char *path, const char *name, enum target_kind kind)
{
    size_t length = strlen(path);
    struct target *target = calloc(1, sizeof(*target) + length + (name ? strlen(name) : 0) + 2);
    if (!target)
        return NULL;
    target->kind = kind;
    char *end = stpcpy(target->path, path);
    if (name) {
        if (length > 0 && end[-1] != '/')
            *end++ = '/';
        stpcpy(end, name);
    }
    target->name = end;
    return target;
}

void target_destroy(struct target *target)
{
    free(target->real_path);
    free(target);
}

void dirfd_cache_close(struct last_folder *dirfds)
{
    if (dirfds->folder_path)
        close(dirfds->fd);
    dirfds->folder_path = NULL;
}

int dirfd_cache_get(struct last_folder *dirfds, const struct target *target)
{
    struct statx attributes;

    if (dirfds->folder_path && strcmp(dirfds->folder_path, target->folder_path) == 0)
        return dirfds->fd;
    dirfd_cache_close(dirfds);
    int fd = open(target->folder_path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    /* The path may lead elsewhere by now, and our ioctls are for no other filesystem. */
    if (statx_cached(fd, "", AT_EMPTY_PATH, &attributes) < 0 ||
        device_of(&attributes) != target->mount->device) {
        close(fd);
        return -ENOTCREMA;
    }
    *dirfds = (struct last_folder){target->folder_path, fd};
    return fd;
}

static int target_ioctl(const struct target *target, struct last_folder *dirfds,
                        unsigned long command, struct control_file *file)
{
    int fd = dirfd_cache_get(dirfds, target);
    if (fd < 0)
        return fd;
    if (snprintf(file->name, sizeof(file->name), "%s", target->name) >= CONTROL_NAME_BYTES)
        return -ENAMETOOLONG;
    return ioctl(fd, command, file) < 0 ? -errno : 0;
}

int target_ask(struct target *target, struct last_folder *dirfds, unsigned long command)
{
    struct control_file file = {0};
    int error = target_ioctl(target, dirfds, command, &file);
    if (error)
        return error;

    /* The daemon counts whole pages, which would put a short file above 100%. */
    uint64_t most = target->kind == TARGET_FOLDER ? UINT64_MAX : file.size_bytes;
    target->flags = file.flags;
    target->residency = (struct residency_counts){
        .file_count = target->kind == TARGET_FOLDER ? file.file_count : 1,
        .size_bytes = file.size_bytes,
        .resident_bytes = min_u64(file.resident_bytes, most),
        .pinned_bytes = min_u64(file.pinned_bytes, most),
        .kernel_bytes = min_u64(file.kernel_bytes, most),
        .disk_bytes = min_u64(file.disk_bytes, most),
    };
    return 0;
}

int target_warm(struct target *target, struct last_folder *dirfds, uint64_t offset, uint64_t length)
{
    struct control_file file = {.offset = offset, .length = length};
    int error = target_ioctl(target, dirfds, CONTROL_WARM, &file);
    if (!error && file.flags & CONTROL_KEEPS_CHANGING)
        target->keeps_changing = true;
    return error;
}

void residency_add(struct residency_counts *sum, const struct residency_counts *part)
{
    sum->file_count += part->file_count;
    sum->size_bytes += part->size_bytes;
    sum->resident_bytes += part->resident_bytes;
    sum->pinned_bytes += part->pinned_bytes;
    sum->kernel_bytes += part->kernel_bytes;
    sum->disk_bytes += part->disk_bytes;
}
