#include "fs/busy.h"

#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <string.h>
#include <sys/sysmacros.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "fs/reply.h"

static size_t bit_of(const struct busy *busy, const void *key, size_t size)
{
    return XXH3_64bits_withSeed(key, size, busy->seed) % BUSY_BITS;
}

static void add(struct busy *busy, const void *key, size_t size)
{
    size_t bit = bit_of(busy, key, size);
    busy->bits[bit / CHAR_BIT] |= 1U << bit % CHAR_BIT;
}

static bool has(const struct busy *busy, const void *key, size_t size)
{
    size_t bit = bit_of(busy, key, size);
    return busy->bits[bit / CHAR_BIT] >> bit % CHAR_BIT & 1;
}

static void note_mount(const struct mount_facts *mount, void *busy)
{
    const char *name = strrchr(mount->point, '/') + 1;
    add(busy, name, strlen(name));
}

static void note_directory(struct busy *busy, dev_t view_device, const char *process,
                           const char *link)
{
    char path[PATH_MAX];
    struct statx found;
    snprintf(path, sizeof(path), "/proc/%s/%s", process, link);
    if (statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_INO, &found) == 0 &&
        makedev(found.stx_dev_major, found.stx_dev_minor) == view_device)
        add(busy, &found.stx_ino, sizeof(found.stx_ino));
}

void busy_survey(struct busy *busy, const struct fs *fs)
{
    *busy = (struct busy){.seed = clock_now_ns()};
    mounts_visit_below(fs->mount_point, note_mount, busy);
    DIR *processes = opendir("/proc");
    if (!processes)
        return;
    for (const struct dirent *process; (process = readdir(processes));) {
        if (!isdigit((unsigned char)process->d_name[0]))
            continue;
        note_directory(busy, fs->backing->view_device, process->d_name, "cwd");
        note_directory(busy, fs->backing->view_device, process->d_name, "root");
    }
    closedir(processes);
}

bool busy_includes(const struct busy *busy, const struct fs *fs, const struct entry *entry)
{
    struct stat stat;
    describe_node(fs, entry->node, &entry->node->status, &stat);
    uint64_t inode = stat.st_ino;
    return has(busy, &inode, sizeof(inode)) || has(busy, entry->name, strlen(entry->name));
}
