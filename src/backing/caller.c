#include "backing/caller.h"

#include <errno.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* glibc's setgroups changes every thread; the system call changes one. */
#ifdef SYS_setgroups32
#define SET_THREAD_GROUPS SYS_setgroups32
#else
#define SET_THREAD_GROUPS SYS_setgroups
#endif

static _Thread_local bool is_assumed;

/* Returns the value of one line of the thread's status file, to be freed, or NULL. */
static char *read_status(pid_t thread, const char *key)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/task/%d/status", thread, thread);
    FILE *status = fopen(path, "re");
    if (!status)
        return NULL;
    char *line = NULL;
    char *value = NULL;
    size_t capacity = 0;
    while (!value && getline(&line, &capacity, status) > 0)
        if (strncmp(line, key, strlen(key)) == 0)
            value = strdup(line + strlen(key));
    free(line);
    fclose(status);
    return value;
}

/* Groups that cannot be read are left out, which can only deny. */
static void assume_groups(pid_t thread)
{
    char *text = read_status(thread, "Groups:");
    gid_t *groups = text ? calloc(strlen(text) / 2 + 1, sizeof(*groups)) : NULL;
    size_t count = 0;
    for (char *at = text, *end; groups; at = end) {
        gid_t group = strtoul(at, &end, 10);
        if (end == at)
            break;
        groups[count++] = group;
    }
    syscall(SET_THREAD_GROUPS, count, groups);
    free(groups);
    free(text);
}

int caller_assume(const struct caller *caller, bool with_groups)
{
    if ((caller->uid == 0 && caller->gid == getegid()) || geteuid() != 0)
        return 0;
    is_assumed = true;
    if (with_groups)
        assume_groups(caller->thread);
    setfsgid(caller->gid);
    setfsuid(caller->uid);
    /* Neither call reports failure, but each returns the current value. */
    bool took = (gid_t)setfsgid(-1) == caller->gid && (uid_t)setfsuid(-1) == caller->uid;
    return took ? 0 : -EPERM;
}

void caller_leave(void)
{
    if (!is_assumed)
        return;
    setfsuid(0);
    setfsgid(getegid());
    syscall(SET_THREAD_GROUPS, 0, NULL);
    is_assumed = false;
}

mode_t caller_apply_umask(const struct caller *caller, mode_t mode)
{
    /* With a umask of the thread's own, the backing can let a default ACL override it. */
    if (unshare(CLONE_FS) != 0)
        return mode & ~caller->umask;
    umask(caller->umask);
    return mode;
}

bool caller_is_killed(const struct caller *caller)
{
    /* Every fatal signal shows as SIGKILL in each thread of its process. */
    errno = 0;
    char *pending = read_status(caller->thread, "SigPnd:");
    bool killed = pending ? strtoull(pending, NULL, 16) >> (SIGKILL - 1) & 1 : errno == ENOENT;
    free(pending);
    return killed;
}
