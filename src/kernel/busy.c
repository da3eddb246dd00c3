#include "kernel/busy.h"

#include <ctype.h>
#include <dirent.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "backing/mounts.h"

enum {
    MAX_NAMESPACES = 256, /* the tables of further ones are read once for each process */
    /* Surveys take at most this part of the time while names are trimmed, or removed. */
    SURVEY_SHARE = 4,
    REMOVAL_SURVEY_SHARE = 32
};

struct busy_survey {
    struct busy *busy;
    dev_t view_device;
    unsigned namespace_count;
    uint64_t namespaces[MAX_NAMESPACES];
};

static bool test_bit(const struct busy *busy, uint8_t *bits, const void *key, size_t size,
                     bool sets)
{
    size_t bit = XXH3_64bits_withSeed(key, size, busy->surveyed_ns) % BUSY_BITS;
    bits[bit / CHAR_BIT] |= (unsigned)sets << bit % CHAR_BIT;
    return bits[bit / CHAR_BIT] >> bit % CHAR_BIT & 1;
}

static void note_mount(const struct mount_info *mount, void *context)
{
    const struct busy_survey *survey = context;
    const char *name = basename(mount->point);
    test_bit(survey->busy, survey->busy->in_use, name, strlen(name), true);
    test_bit(survey->busy, survey->busy->bound, mount->root_name, strlen(mount->root_name),
             mount->device == survey->view_device && mount->root_name[0]);
}

static bool follow_link(const char *process, const char *link, struct statx *found)
{
    char path[PATH_MAX];
    snprintf(path, sizeof(path), "/proc/%s/%s", process, link);
    return statx(AT_FDCWD, path, AT_STATX_DONT_SYNC, STATX_INO, found) == 0;
}

static bool is_new_namespace(struct busy_survey *survey, const char *process)
{
    struct statx found;
    if (!follow_link(process, "ns/mnt", &found)) /* another user's, whose table we may still read */
        return true;
    for (unsigned i = 0; i < survey->namespace_count; i++)
        if (survey->namespaces[i] == found.stx_ino)
            return false;
    if (survey->namespace_count < MAX_NAMESPACES)
        survey->namespaces[survey->namespace_count++] = found.stx_ino;
    return true;
}

static void note_process(struct busy_survey *survey, const char *process)
{
    static const char *const links[] = {"cwd", "root"};
    struct statx found;
    char table[PATH_MAX];

    for (size_t i = 0; i < COUNT_OF(links); i++)
        if (follow_link(process, links[i], &found) &&
            makedev(found.stx_dev_major, found.stx_dev_minor) == survey->view_device)
            test_bit(survey->busy, survey->busy->in_use, &found.stx_ino, sizeof(found.stx_ino),
                     true);
    snprintf(table, sizeof(table), "/proc/%s/mountinfo", process);
    if (is_new_namespace(survey, process))
        mounts_visit(table, note_mount, survey);
}

static void survey_if_due(struct busy *busy, dev_t view_device, unsigned share)
{
    if (!atomic_exchange(&busy->is_outdated, false) &&
        clock_now_ns() < busy->surveyed_ns + share * busy->survey_took_ns)
        return;
    struct busy_survey survey = {.busy = busy, .view_device = view_device};
    DIR *processes = opendir("/proc");

    busy->surveyed_ns = clock_now_ns();
    memset(busy->in_use, processes ? 0 : UINT8_MAX, sizeof(busy->in_use));
    memset(busy->bound, processes ? 0 : UINT8_MAX, sizeof(busy->bound));
    for (const struct dirent *process; processes && (process = readdir(processes));)
        if (isdigit((unsigned char)process->d_name[0]))
            note_process(&survey, process->d_name);
    if (processes)
        closedir(processes);
    busy->survey_took_ns = clock_now_ns() - busy->surveyed_ns;
}

bool busy_includes(struct busy *busy, dev_t view_device, const char *name, uint64_t inode)
{
    lock_take(&busy->lock);
    survey_if_due(busy, view_device, SURVEY_SHARE);
    bool is_busy = test_bit(busy, busy->in_use, &inode, sizeof(inode), false) ||
                   test_bit(busy, busy->in_use, name, strlen(name), false) ||
                   test_bit(busy, busy->bound, name, strlen(name), false);
    lock_release(&busy->lock);
    return is_busy;
}

bool busy_is_bound(struct busy *busy, dev_t view_device, const char *name)
{
    lock_take(&busy->lock);
    survey_if_due(busy, view_device, REMOVAL_SURVEY_SHARE);
    bool is_bound = test_bit(busy, busy->bound, name, strlen(name), false);
    lock_release(&busy->lock);
    return is_bound;
}
