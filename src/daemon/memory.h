/* How much memory the machine and its cgroups have, and how short of it they are. */
#ifndef CREMAFS_DAEMON_MEMORY_H
#define CREMAFS_DAEMON_MEMORY_H

#include <stdbool.h>
#include <stdint.h>

#define MEMORY_PLENTY_BYTES (INT64_C(1) << 60)

struct memory_state {
    /*
     * What may still be taken, counting the kernel's page cache as free, and leaving the machine
     * and each cgroup a tenth of its memory or 1 GiB, the smaller. Negative if one is short of
     * that.
     */
    int64_t spare_bytes;
    uint64_t available_bytes; /* the same without those reserves; 0 if that is not known */
    uint64_t stalled_us; /* how long tasks have waited for memory in all; 0 if that is not known */
    /* The kernel's page cache, and all that the kernel has ever reclaimed for lack of room. */
    uint64_t page_cache_bytes, reclaimed_bytes;
};

/* The machine's RAM, or this process's cgroup limit if that is lower. */
uint64_t memory_available_bytes(void);
/*
 * The lowest limit on the groups that `membership_path` names, or on their ancestors, in the
 * hierarchies of either version under `cgroup_root`. UINT64_MAX if there is none.
 */
uint64_t memory_cgroup_limit(const char *membership_path, const char *cgroup_root);

/* Stalls and reclaim are those of the nearest group that has a limit, or else the machine's. */
struct memory_state memory_survey(const char *proc_root, const char *cgroup_root);
/* One group alone. Returns false if the folder tells nothing of memory. */
bool memory_survey_cgroup(const char *folder, struct memory_state *state);

#endif
