#include "daemon/memory.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"

static uint64_t read_limit(const char *path)
{
    char text[32] = "";
    FILE *file = fopen(path, "re");
    if (!file)
        return UINT64_MAX;
    char *end = text;
    uint64_t limit = fgets(text, sizeof(text), file) ? strtoull(text, &end, 10) : 0;
    fclose(file);
    return end == text ? UINT64_MAX : limit; /* "max" */
}

/* Groups that are missing are passed over: a container sees its own as the top. */
static uint64_t lowest_limit(const char *root, const char *hierarchy, char *group, const char *file)
{
    uint64_t lowest = UINT64_MAX;
    for (char *end = group + strlen(group); end; end = strrchr(group, '/')) {
        char path[2 * PATH_MAX];
        *end = '\0';
        snprintf(path, sizeof(path), "%s%s%s/%s", root, hierarchy, group, file);
        lowest = min_u64(lowest, read_limit(path));
    }
    return lowest;
}

uint64_t memory_cgroup_limit(const char *membership_path, const char *cgroup_root)
{
    uint64_t lowest = UINT64_MAX;
    FILE *membership = fopen(membership_path, "re");
    if (!membership)
        return lowest;
    /* Each line is ID:CONTROLLERS:GROUP, with no controllers for version 2. */
    for (char line[PATH_MAX]; fgets(line, sizeof(line), membership);) {
        char *rest = line;
        strsep(&rest, ":");
        const char *controllers = strsep(&rest, ":");
        char *group = strsep(&rest, "\n");
        if (group && !*controllers)
            lowest = min_u64(lowest, lowest_limit(cgroup_root, "", group, "memory.max"));
        else if (group && strstr(controllers, "memory"))
            lowest = min_u64(lowest,
                             lowest_limit(cgroup_root, "/memory", group, "memory.limit_in_bytes"));
    }
    fclose(membership);
    return lowest;
}

uint64_t memory_available_bytes(void)
{
    uint64_t ram_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return min_u64(ram_bytes, memory_cgroup_limit("/proc/self/cgroup", "/sys/fs/cgroup"));
}
