#include "backing/mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <libmount/libmount.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"

static int mount_id_of(int fd)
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

static bool is_one_of(const char *type, const char *const *types, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (strcmp(type, types[i]) == 0)
            return true;
    return false;
}

static bool has_option(struct libmnt_fs *mount, const char *name)
{
    return mnt_fs_get_option(mount, name, NULL, NULL) == 0;
}

static void read_facts(struct libmnt_fs *mount, struct mount_facts *facts)
{
    static const char *const network[] = {"nfs", "nfs4",   "cifs", "smb3",   "ceph",    "9p",
                                          "afs", "lustre", "gpfs", "beegfs", "virtiofs"};
    static const char *const by_name[] = {"fuse.sshfs", "fuse.s3fs"};
    const char *point = mnt_fs_get_target(mount);
    const char *type = mnt_fs_get_fstype(mount);

    facts->id = mnt_fs_get_id(mount);
    snprintf(facts->point, sizeof(facts->point), "%s", point ? point : "");
    snprintf(facts->type, sizeof(facts->type), "%s", type ? type : "");
    facts->read_only = has_option(mount, "ro");
    facts->nosuid = has_option(mount, "nosuid");
    facts->nodev = has_option(mount, "nodev");
    facts->noexec = has_option(mount, "noexec");
    facts->is_fuse = strncmp(facts->type, "fuse", strlen("fuse")) == 0;
    facts->is_overlay = strcmp(facts->type, "overlay") == 0;
    facts->is_network = is_one_of(facts->type, network, COUNT_OF(network));
    facts->names_identify = is_one_of(facts->type, by_name, COUNT_OF(by_name));
}

static int visit_all(void (*visit)(const struct mount_facts *, void *context), void *context)
{
    struct libmnt_table *table = mnt_new_table_from_file(MOUNT_TABLE);
    struct libmnt_iter *position = mnt_new_iter(MNT_ITER_FORWARD);
    int error = table && position ? 0 : -ENOMEM;
    struct mount_facts facts;

    for (struct libmnt_fs *mount; !error && mnt_table_next_fs(table, position, &mount) == 0;) {
        read_facts(mount, &facts);
        visit(&facts, context);
    }
    mnt_free_iter(position);
    mnt_unref_table(table);
    return error;
}

static void keep_if_same_id(const struct mount_facts *facts, void *context)
{
    struct mount_facts *wanted = context;
    if (facts->id == wanted->id)
        *wanted = *facts;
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

int mounts_describe(int fd, struct mount_facts *facts)
{
    *facts = (struct mount_facts){.id = mount_id_of(fd)};
    int error = facts->id < 0 ? facts->id : visit_all(keep_if_same_id, facts);
    if (error || facts->point[0])
        return error;
    return is_surely_unlisted(facts->id) ? -ENOENT : -ENOMEM;
}

struct filter {
    const char *path;
    void (*visit)(const struct mount_facts *, void *context);
    void *context;
};

static void visit_if_below(const struct mount_facts *facts, void *context)
{
    const struct filter *filter = context;
    size_t length = strcmp(filter->path, "/") == 0 ? 0 : strlen(filter->path);
    if (strncmp(facts->point, filter->path, length) == 0 && facts->point[length] == '/' &&
        facts->point[length + 1])
        filter->visit(facts, filter->context);
}

void mounts_visit_below(const char *path, void (*visit)(const struct mount_facts *, void *context),
                        void *context)
{
    visit_all(visit_if_below, &(struct filter){path, visit, context});
}
