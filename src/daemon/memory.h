#ifndef CREMAFS_DAEMON_MEMORY_H
#define CREMAFS_DAEMON_MEMORY_H

#include <stdint.h>

/* The machine's RAM, or this process's cgroup limit if that is lower. */
uint64_t memory_available_bytes(void);
/*
 * The lowest limit on the groups that `membership_path` names, or on their ancestors, in the
 * hierarchies of either version under `cgroup_root`. UINT64_MAX if there is none.
 */
uint64_t memory_cgroup_limit(const char *membership_path, const char *cgroup_root);

#endif
