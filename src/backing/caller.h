/*
 * Lets one thread of a root daemon act as the user who made a request, so that the backing itself
 * decides ownership, default ACLs and the clearing of setuid bits.
 */
#ifndef CREMAFS_BACKING_CALLER_H
#define CREMAFS_BACKING_CALLER_H

#include <stdbool.h>
#include <sys/types.h>

struct caller {
    uid_t uid;
    gid_t gid;
    pid_t thread; /* 0 if it is in a pid namespace that we cannot see */
    mode_t umask;
};

/* Does nothing in a daemon that is not root. Reading the groups costs a look into /proc. */
int caller_assume(const struct caller *caller, bool with_groups);
/* Undoes caller_assume, whether or not that succeeded. */
void caller_leave(void);
/* Prepares this thread to create a file, and returns the mode to pass. */
mode_t caller_apply_umask(const struct caller *caller, mode_t mode);
/* Whether a fatal signal is pending. A caller that cannot be seen counts as killed. */
bool caller_is_killed(const struct caller *caller);

#endif
