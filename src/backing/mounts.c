#include "backing/mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"

int mount_id_of(int fd)
{
    static const char key[] = "mnt_id:";
    char text[128];
    snprintf(text, sizeof(text), "/proc/self/fdinfo/%d", fd);
    FILE *info = fopen(text, "re");
    if (!info)
        return -errno;
    int id = -EINVAL;
    while (id < 0 && fgets(text, sizeof(text), info))
        if (strncmp(text, key, strlen(key)) == 0)
            id = (int)strtol(text + strlen(key), NULL, 10);
    fclose(info);
    return id;
}

static bool has_option(struct libmnt_fs *mount, const char *name)
{
    return mnt_fs_get_option(mount, name, NULL, NULL) == 0;
}

static bool has_at_most(struct libmnt_fs *mount, const char *name, long most)
{
    char *value;
    return mnt_fs_get_option(mount, name, &value, NULL) == 0 && value &&
           strtol(value, NULL, 10) <= most;
}

static void read_info(struct libmnt_fs *mount, struct mount_info *info)
{
    const char *point = mnt_fs_get_target(mount);
    const char *root = mnt_fs_get_root(mount);
    const char *type = mnt_fs_get_fstype(mount);
    const char *source = mnt_fs_get_source(mount);

    info->id = mnt_fs_get_id(mount);
    info->device = mnt_fs_get_devno(mount);
    snprintf(info->point, sizeof(info->point), "%s", point ? point : "");
    snprintf(info->root_name, sizeof(info->root_name), "%s", root ? basename(root) : "");
    snprintf(info->type, sizeof(info->type), "%s", type ? type : "");
    snprintf(info->source, sizeof(info->source), "%s", source ? source : "");
    info->is_private = mount_is_fuse(info) && !has_option(mount, "allow_other");
    info->read_only = has_option(mount, "ro");
    info->nosuid = has_option(mount, "nosuid");
    info->nodev = has_option(mount, "nodev");
    info->noexec = has_option(mount, "noexec");
    info->nocto = strncmp(info->type, "nfs", strlen("nfs")) == 0 && has_option(mount, "nocto");
    /* NFS takes no hint to use READDIRPLUS if it keeps attributes for 5 s or less. */
    info->nordirplus = strcmp(info->type, "nfs4") == 0 &&
                       (has_option(mount, "nordirplus") || has_at_most(mount, "acregmax", 5) ||
                        has_at_most(mount, "acdirmax", 5));
}

int mounts_visit(const char *path, void (*visit)(const struct mount_info *, void *context),
                 void *context)
{
    struct libmnt_table *table = mnt_new_table_from_file(path);
    struct libmnt_iter *position = mnt_new_iter(MNT_ITER_FORWARD);
    int error = table && position ? 0 : -ENOMEM;
    struct mount_info info;

    for (struct libmnt_fs *mount; !error && mnt_table_next_fs(table, position, &mount) == 0;) {
        read_info(mount, &info);
        visit(&info, context);
    }
    mnt_free_iter(position);
    mnt_unref_table(table);
    return error;
}

static void keep_if_same_id(const struct mount_info *info, void *context)
{
    struct mount_info *wanted = context;
    if (info->id == wanted->id)
        *wanted = *info;
}

/* libmount passes over lines when memory is short, so absence is confirmed without any. */
static bool is_surely_unlisted(int id)
{
    char bytes[4 * KIB];
    long line_id = 0; /* the number that starts the line; -1 once past it */
    bool is_listed = false;
    ssize_t size = -1;

    int table = open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC);
    while (table >= 0 && !is_listed && (size = read(table, bytes, sizeof(bytes))) > 0) {
        for (const char *at = bytes; at < bytes + size; at++) {
            is_listed |= line_id == id && *at == ' ';
            if (line_id >= 0 && *at >= '0' && *at <= '9')
                line_id = line_id * 10 + (*at - '0');
            else
                line_id = *at == '\n' ? 0 : -1;
        }
    }
    if (table >= 0)
        close(table);
    return !is_listed && size == 0;
}

int mounts_describe(int fd, struct mount_info *info)
{
    *info = (struct mount_info){.id = mount_id_of(fd)};
    int error = info->id < 0 ? info->id : mounts_visit(MOUNT_TABLE, keep_if_same_id, info);
    if (error || info->point[0])
        return error;
    return is_surely_unlisted(info->id) ? -ENOENT : -ENOMEM;
}

static bool is_below(const char *path, const char *folder)
{
    size_t length = strcmp(folder, "/") == 0 ? 0 : strlen(folder);
    return strncmp(path, folder, length) == 0 && path[length] == '/' && path[length + 1];
}

bool mount_is_below(const struct mount_info *mount, const char *path)
{
    return is_below(mount->point, path);
}

bool mount_is_over(const struct mount_info *mount, const char *path)
{
    return strcmp(path, mount->point) == 0 || is_below(path, mount->point);
}

bool mount_is_fuse(const struct mount_info *mount)
{
    return strncmp(mount->type, "fuse", strlen("fuse")) == 0;
}
