/*
 * Lets one thread of a root daemon act as another user, so that a server sees who is asking, and
 * the backing itself decides ownership, default ACLs and the clearing of setuid bits. In a daemon
 * that is not root, every thread stays the daemon's user.
 */
#ifndef CREMAFS_BASE_CREDENTIALS_H
#define CREMAFS_BASE_CREDENTIALS_H

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

/* Who made a request, as the kernel reports it. */
struct caller {
    uid_t uid;
    gid_t gid;
    pid_t thread; /* 0 if it is in a pid namespace that we cannot see */
    mode_t umask;
};

struct credentials {
    uid_t uid;
    gid_t gid;
    size_t group_count;
    gid_t *groups;
    /*
     * Drops root's override of modes. Without this it stays: the kernel has already checked the
     * request, and knows the caller's own capabilities, which we do not.
     */
    bool is_unprivileged;
    bool is_background; /* if the backing refuses, another user may be tried */
};

/* Free `groups` afterwards. Reading them costs a look into /proc. */
struct credentials credentials_of(const struct caller *caller, bool with_groups);
/* Switches this thread. NULL is the daemon's own; others must outlive their use. */
int credentials_use(const struct credentials *credentials);
const struct credentials *credentials_in_use(void);
/* For a new thread, which has inherited whatever its creator was using. */
void credentials_reset(void);

/* One number for the user and group that the backing sees. It is 0 for the daemon's own. */
uint64_t caller_identity(const struct caller *caller);
uint64_t identity_in_use(void);

/* Prepares this thread to create a file, and returns the mode to pass. */
mode_t caller_apply_umask(const struct caller *caller, mode_t mode);
/* Whether a fatal signal is pending. A caller that cannot be seen counts as killed. */
bool caller_is_killed(const struct caller *caller);
/* Whether it is seen to be inside unlink or unlinkat. Seeing that takes the right to trace it. */
bool caller_is_removing(const struct caller *caller);

#endif
