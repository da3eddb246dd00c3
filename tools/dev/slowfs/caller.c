#include "caller.h"

#include <errno.h>
#include <sys/fsuid.h>
#include <sys/syscall.h>
#include <unistd.h>

/* glibc's setgroups changes every thread; the system call changes one. */
#ifdef SYS_setgroups32
#define SET_THREAD_GROUPS SYS_setgroups32
#else
#define SET_THREAD_GROUPS SYS_setgroups
#endif

enum {
    NOBODY = 65534,
    MAX_GROUPS = 16 /* as many as an NFS request carries */
};

int caller_assume(fuse_req_t request, bool squash_root)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    gid_t groups[MAX_GROUPS];
    int count = caller->uid == 0 ? 0 : fuse_req_getgroups(request, MAX_GROUPS, groups);
    if (count < 0) /* the caller has ended, or is in another pid namespace */
        count = 0;
    if (syscall(SET_THREAD_GROUPS, count < MAX_GROUPS ? count : MAX_GROUPS, groups) < 0)
        return -errno;
    setfsgid(squash_root && caller->gid == 0 ? NOBODY : caller->gid);
    setfsuid(squash_root && caller->uid == 0 ? NOBODY : caller->uid);
    return 0;
}

void caller_leave(void)
{
    setfsuid(0);
    setfsgid(0);
}
