#include "daemon/preflight.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/vfs.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/log.h"
#include "daemon/memory.h"

#define FUSE_DEVICE "/dev/fuse"
#define FUSE_CONFIG "/etc/fuse.conf"

static void explain_directory(const char *role, const char *path, int error)
{
    if (error == ENOENT)
        log_error("%s %s does not exist; check the path, or create it with mkdir", role, path);
    else if (error == ENOTDIR)
        log_error("%s %s is not a directory; name a directory", role, path);
    else if (error == ENOTCONN || error == ECONNABORTED)
        log_error("%s %s is a dead mount; remove it with: fusermount3 -uz %s", role, path, path);
    else
        log_error("cannot use %s %s: %s; check its path and permissions", role, path,
                  strerror(error));
}

/* statfs would not do: a living mount gives ENOTCONN too while its backing is away. */
static bool is_dead_cremafs(const char *path)
{
    struct mount_info mount;
    int top = open(path, O_PATH | O_CLOEXEC);
    if (top < 0)
        return false;
    bool is_ours = mounts_describe(top, &mount) == 0 && strcmp(mount.type, "fuse.cremafs") == 0;
    int stats = is_ours ? or_errno(openat(top, ".crema/stats", O_RDONLY | O_CLOEXEC)) : -EINVAL;
    if (stats >= 0)
        close(stats);
    close(top);
    return stats == -ENOTCONN;
}

void preflight_remove_dead(const char *path)
{
    char *words[] = {"fusermount3", "-uz", "--", (char *)path, NULL};
    pid_t child;
    int status = -1;

    if (!is_dead_cremafs(path))
        return;
    if (posix_spawnp(&child, words[0], NULL, NULL, words, environ) == 0)
        waitpid(child, &status, 0);
    if (status == 0)
        log_info("removed the dead mount at %s", path);
}

static int probe_mount_point(const char *path)
{
    struct stat stat_buffer;
    struct statfs space;
    /* A dead mount answers stat from the kernel's cache for a while, and statfs never. */
    if (stat(path, &stat_buffer) < 0 || (statfs(path, &space) < 0 && errno == ENOTCONN))
        return errno;
    if (!S_ISDIR(stat_buffer.st_mode))
        return ENOTDIR;
    return geteuid() == 0 || access(path, W_OK) == 0 ? 0 : errno;
}

char *preflight_mount_point(const char *path)
{
    int error = probe_mount_point(path);
    char *absolute = error ? NULL : realpath(path, NULL);
    if (!absolute)
        explain_directory("the mount point", path, error ? error : errno);
    return absolute;
}

static bool may_allow_other(void)
{
    FILE *config = fopen(FUSE_CONFIG, "re");
    if (!config)
        return errno != ENOENT; /* fusermount3 may be able to read what we cannot */
    bool allowed = false;
    for (char line[256], word[32]; !allowed && fgets(line, sizeof(line), config);)
        allowed = sscanf(line, " %31[a-z_]", word) == 1 && strcmp(word, "user_allow_other") == 0;
    fclose(config);
    return allowed;
}

bool preflight_pressure(const struct options *options)
{
    struct memory_state memory;
    if (!options->pressure_cgroup || memory_survey_cgroup(options->pressure_cgroup, &memory))
        return true;
    log_error(
        "%s has neither a memory limit nor memory.pressure; give pressure_cgroup a cgroup's folder",
        options->pressure_cgroup);
    return false;
}

bool preflight_system(const struct options *options)
{
    int device = open(FUSE_DEVICE, O_RDWR | O_CLOEXEC);
    if (device < 0 && (errno == ENOENT || errno == ENODEV || errno == ENXIO))
        log_error(FUSE_DEVICE " is missing; run 'modprobe fuse', or start the container with "
                              "--device " FUSE_DEVICE);
    else if (device < 0)
        log_error("cannot open " FUSE_DEVICE ": %s; run as root, or have it given mode 0666",
                  strerror(errno));
    if (device < 0)
        return false;
    bool has_proc = access(fd_path(device).text, F_OK) == 0;
    close(device);
    if (!has_proc) {
        log_error("/proc is not mounted; run 'mount -t proc proc /proc'");
        return false;
    }
    if (options->allow_other && geteuid() != 0 && !may_allow_other()) {
        log_error("allow_other is for root alone here; add user_allow_other to " FUSE_CONFIG);
        return false;
    }
    return true;
}

bool preflight_accept_backing(struct backing *backing, const struct options *options)
{
    const struct mount_info *mount = &backing->mount;
    backing->has_other_users = options->allow_other;
    backing->must_be_local = options->allow_other && !options->local_permissions;
    if (options->require_mount && strlen(mount->point) <= strlen("/")) {
        log_error("%s is not on a mount of its own; mount it first, or leave out require_mount",
                  backing->path);
        return false;
    }
    if (backing->must_be_local && backing->traits->is_remote) {
        log_error("allow_other would serve cached data without asking the %s server's own access "
                  "rules; add local_permissions if modes and POSIX ACLs are enough",
                  mount->type);
        return false;
    }
    return true;
}

struct backing *preflight_backing(const struct options *options)
{
    struct backing *backing;
    int error = backing_open(options->backing, &backing);
    if (error) {
        explain_directory("the backing directory", options->backing, -error);
        return NULL;
    }
    if (preflight_accept_backing(backing, options))
        return backing;
    backing_close(backing);
    return NULL;
}
