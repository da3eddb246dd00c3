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

void hand_release(struct hand *hand)
{
    if (hand->folder_path)
        close(hand->fd);
    hand->folder_path = NULL;
}

int hand_reach(struct hand *hand, const struct target *target)
{
    struct statx facts;

    if (hand->folder_path && strcmp(hand->folder_path, target->folder_path) == 0)
        return hand->fd;
    hand_release(hand);
    int fd = open(target->folder_path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    /* The path may lead elsewhere by now, and our ioctls are for no other filesystem. */
    if (look_at(fd, "", AT_EMPTY_PATH, &facts) < 0 || device_of(&facts) != target->mount->device) {
        close(fd);
        return -ENOTCREMA;
    }
    *hand = (struct hand){target->folder_path, fd};
    return fd;
}

static int steer(const struct target *target, struct hand *hand, unsigned long command,
                 struct steer_file *file)
{
    int fd = hand_reach(hand, target);
    if (fd < 0)
        return fd;
    if (snprintf(file->name, sizeof(file->name), "%s", target->name) >= STEER_NAME_BYTES)
        return -ENAMETOOLONG;
    return ioctl(fd, command, file) < 0 ? -errno : 0;
}

int target_ask(struct target *target, struct hand *hand, unsigned long command)
{
    struct steer_file file = {0};
    int error = steer(target, hand, command, &file);
    if (error)
        return error;

    /* The daemon counts whole pages, which would put a short file above 100%. */
    uint64_t most = target->kind == TARGET_FOLDER ? UINT64_MAX : file.size_bytes;
    target->flags = file.flags;
    target->holding = (struct holding){
        .file_count = target->kind == TARGET_FOLDER ? file.file_count : 1,
        .size_bytes = file.size_bytes,
        .resident_bytes = min_u64(file.resident_bytes, most),
        .pinned_bytes = min_u64(file.pinned_bytes, most),
        .kernel_bytes = min_u64(file.kernel_bytes, most),
        .disk_bytes = min_u64(file.disk_bytes, most),
    };
    return 0;
}

int target_warm(const struct target *target, struct hand *hand, uint64_t offset, uint64_t length)
{
    return steer(target, hand, STEER_WARM,
                 &(struct steer_file){.offset = offset, .length = length});
}

void holding_add(struct holding *sum, const struct holding *part)
{
    sum->file_count += part->file_count;
    sum->size_bytes += part->size_bytes;
    sum->resident_bytes += part->resident_bytes;
    sum->pinned_bytes += part->pinned_bytes;
    sum->kernel_bytes += part->kernel_bytes;
    sum->disk_bytes += part->disk_bytes;
}
