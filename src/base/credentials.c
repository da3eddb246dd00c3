#include "base/credentials.h"

#include <errno.h>
#include <linux/capability.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/fsuid.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/clock.h"

/* glibc's setgroups changes every thread; the system call changes one. */
#ifdef SYS_setgroups32
#define SET_THREAD_GROUPS SYS_setgroups32
#else
#define SET_THREAD_GROUPS SYS_setgroups
#endif

#define OVERRIDE_CAPABILITIES \
    (1U << CAP_CHOWN | 1U << CAP_DAC_OVERRIDE | 1U << CAP_DAC_READ_SEARCH | 1U << CAP_FOWNER)

#define SLEEP_WAIT_NS (50 * MICROSECOND_NS)

enum {
    SLEEP_TRIES = 4
};

static _Thread_local const struct credentials *in_use;
static _Thread_local bool is_switched;

static pthread_once_t proc_once = PTHREAD_ONCE_INIT;
static bool is_proc_ours;

/* Under `unshare -pf` it is the outer namespace's, where our callers' ids are other threads'. */
static void examine_proc(void)
{
    char self[16] = "";
    is_proc_ours =
        readlink("/proc/self", self, sizeof(self) - 1) > 0 && strtol(self, NULL, 10) == getpid();
}

/* A thread outside our pid namespace has the id 0, and no such file. */
static FILE *open_thread_file(pid_t thread, const char *name)
{
    char path[64];
    snprintf(path, sizeof(path), "/proc/%d/task/%d/%s", thread, thread, name);
    pthread_once(&proc_once, examine_proc);
    return is_proc_ours ? fopen(path, "re") : NULL;
}

/* Returns the value of one line of the thread's status file, to be freed, or NULL. */
static char *read_status(pid_t thread, const char *key)
{
    FILE *status = open_thread_file(thread, "status");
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

static bool needs_switch(uid_t uid, gid_t gid)
{
    return (uid != 0 || gid != getegid()) && geteuid() == 0;
}

/* Groups that cannot be read are left out, which can only deny. */
struct credentials credentials_of(const struct caller *caller, bool with_groups)
{
    struct credentials found = {.uid = caller->uid, .gid = caller->gid};
    if (!with_groups || !needs_switch(caller->uid, caller->gid))
        return found;
    char *text = read_status(caller->thread, "Groups:");
    found.groups = text ? calloc(strlen(text) / 2 + 1, sizeof(gid_t)) : NULL;
    for (char *at = text, *end; found.groups; at = end) {
        gid_t group = strtoul(at, &end, 10);
        if (end == at)
            break;
        found.groups[found.group_count++] = group;
    }
    free(text);
    return found;
}

/* setfsuid has just cleared these from the effective set. */
static void regain_override(void)
{
    struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};
    struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {0};
    if (syscall(SYS_capget, &header, sets) < 0)
        return;
    sets[0].effective |= sets[0].permitted & OVERRIDE_CAPABILITIES;
    syscall(SYS_capset, &header, sets);
}

static void switch_back(void)
{
    setfsuid(0);
    setfsgid(getegid());
    syscall(SET_THREAD_GROUPS, 0, NULL);
}

int credentials_use(const struct credentials *credentials)
{
    if (is_switched)
        switch_back();
    in_use = credentials;
    is_switched = credentials && needs_switch(credentials->uid, credentials->gid);
    if (!is_switched)
        return 0;
    syscall(SET_THREAD_GROUPS, credentials->group_count, credentials->groups);
    setfsgid(credentials->gid);
    setfsuid(credentials->uid);
    if (!credentials->is_unprivileged)
        regain_override();
    /* Neither call reports failure, but each returns the current value. */
    bool took = (gid_t)setfsgid(-1) == credentials->gid && (uid_t)setfsuid(-1) == credentials->uid;
    return took ? 0 : -EPERM;
}

const struct credentials *credentials_in_use(void)
{
    return in_use;
}

void credentials_reset(void)
{
    if (needs_switch(setfsuid(-1), setfsgid(-1)))
        switch_back();
}

static uint64_t identity_of(uid_t uid, gid_t gid)
{
    return needs_switch(uid, gid) ? ((uint64_t)uid << 32 | gid) + 1 : 0;
}

uint64_t caller_identity(const struct caller *caller)
{
    return identity_of(caller->uid, caller->gid);
}

uint64_t identity_in_use(void)
{
    return in_use ? identity_of(in_use->uid, in_use->gid) : 0;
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
    char *pending = read_status(caller->thread, "SigPnd:");
    bool killed = pending && strtoull(pending, NULL, 16) >> (SIGKILL - 1) & 1;
    free(pending);
    return killed;
}

/* Returns false while the thread is running, when it shows none. */
static bool read_system_call(pid_t thread, long *number)
{
    FILE *file = open_thread_file(thread, "syscall");
    char text[32] = "";

    if (file && fgets(text, sizeof(text), file))
        *number = strtol(text, NULL, 10);
    if (file)
        fclose(file);
    return strcmp(text, "running\n") != 0;
}

bool caller_is_removing(const struct caller *caller)
{
    long number = -1;

    /* We may have taken its core just before it could go to sleep. */
    for (int tries = 0; !read_system_call(caller->thread, &number) && tries < SLEEP_TRIES; tries++)
        clock_sleep(SLEEP_WAIT_NS);
#ifdef SYS_unlink
    if (number == SYS_unlink)
        return true;
#endif
    return number == SYS_unlinkat;
}
