#include "daemon/memory.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "base/units.h"

#define UNKNOWN UINT64_MAX
#define MAX_RESERVE_BYTES (1024 * MIB)

/* What the two versions of cgroups call things. */
static const struct version {
    const char *hierarchy, *limit, *usage, *active_file, *inactive_file;
} versions[] = {
    {"/memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_active_file ",
     "total_inactive_file "},
    {"", "memory.max", "memory.current", "active_file ", "inactive_file "},
};

typedef void visit_fn(const char *folder, const struct version *version, void *context);

/* The number that ends the first line to start with `key`, or UNKNOWN, as for "max". */
static uint64_t read_number(const char *folder, const char *name, const char *key)
{
    char path[3 * PATH_MAX];
    char line[256];
    bool is_found = false;

    snprintf(path, sizeof(path), "%s/%s", folder, name);
    FILE *file = fopen(path, "re");
    if (!file)
        return UNKNOWN;
    while (!is_found && fgets(line, sizeof(line), file))
        is_found = strncmp(line, key, strlen(key)) == 0;
    fclose(file);
    if (!is_found)
        return UNKNOWN;
    const char *start = strrchr(line, '=') ? strrchr(line, '=') + 1 : line + strlen(key);
    char *end;
    uint64_t number = strtoull(start, &end, 10);
    return end == start ? UNKNOWN : number;
}

/* Groups that are missing tell nothing: a container sees its own as the top. */
static void visit_ancestors(const char *root, const struct version *version, char *group,
                            visit_fn *visit, void *context)
{
    for (char *end = group + strlen(group); end; end = strrchr(group, '/')) {
        char folder[2 * PATH_MAX];
        *end = '\0';
        snprintf(folder, sizeof(folder), "%s%s%s", root, version->hierarchy, group);
        visit(folder, version, context);
    }
}

/* From the process's own groups upwards. */
static void visit_groups(const char *membership_path, const char *root, visit_fn *visit,
                         void *context)
{
    FILE *membership = fopen(membership_path, "re");
    if (!membership)
        return;
    /* Each line is ID:CONTROLLERS:GROUP, with no controllers for version 2. */
    for (char line[PATH_MAX]; fgets(line, sizeof(line), membership);) {
        char *rest = line;
        strsep(&rest, ":");
        char *controllers = strsep(&rest, ":");
        char *group = strsep(&rest, "\n");
        bool is_version_2 = group && !*controllers;
        for (const char *name; group && (name = strsep(&controllers, ","));)
            if (is_version_2 || strcmp(name, "memory") == 0)
                visit_ancestors(root, &versions[is_version_2], group, visit, context);
    }
    fclose(membership);
}

static void note_limit(const char *folder, const struct version *version, void *lowest)
{
    *(uint64_t *)lowest = min_u64(*(uint64_t *)lowest, read_number(folder, version->limit, ""));
}

uint64_t memory_cgroup_limit(const char *membership_path, const char *cgroup_root)
{
    uint64_t lowest = UINT64_MAX;
    visit_groups(membership_path, cgroup_root, note_limit, &lowest);
    return lowest;
}

uint64_t memory_available_bytes(void)
{
    uint64_t ram_bytes = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    return min_u64(ram_bytes, memory_cgroup_limit("/proc/self/cgroup", "/sys/fs/cgroup"));
}

/* Version 1 writes a huge number for "no limit". Returns whether there is one. */
static bool note_room(struct memory_state *state, uint64_t limit_bytes, uint64_t used_bytes)
{
    if (limit_bytes >= MEMORY_PLENTY_BYTES || used_bytes >= MEMORY_PLENTY_BYTES)
        return false;
    uint64_t reserve_bytes = min_u64(limit_bytes / 10, MAX_RESERVE_BYTES);
    int64_t spare_bytes = (int64_t)(limit_bytes - reserve_bytes) - (int64_t)used_bytes;
    if (spare_bytes < state->spare_bytes) {
        state->spare_bytes = spare_bytes;
        state->available_bytes = limit_bytes - min_u64(limit_bytes, used_bytes);
    }
    return true;
}

static bool note_stalls(struct memory_state *state, const char *folder, const char *name)
{
    uint64_t stalled_us = read_number(folder, name, "some ");
    if (stalled_us != UNKNOWN && !state->stalled_us)
        state->stalled_us = stalled_us + 1; /* so that none at all is still known */
    return stalled_us != UNKNOWN;
}

static uint64_t read_amount(const char *folder, const char *name, const char *key)
{
    uint64_t amount = read_number(folder, name, key);
    return amount < MEMORY_PLENTY_BYTES ? amount : 0;
}

static void note_reclaim(struct memory_state *state, uint64_t cache_bytes, uint64_t reclaimed_pages)
{
    if (state->page_cache_bytes || reclaimed_pages == UNKNOWN)
        return;
    state->page_cache_bytes = max_u64(cache_bytes, 1); /* so that none at all is still known */
    state->reclaimed_bytes = reclaimed_pages * (uint64_t)getpagesize();
}

/* Not pgsteal_file, which also counts what other groups lose at their own limits. */
static void note_machine_reclaim(struct memory_state *state, const char *proc_root)
{
    uint64_t cache_kib = read_amount(proc_root, "meminfo", "Active(file):") +
                         read_amount(proc_root, "meminfo", "Inactive(file):");
    note_reclaim(state, cache_kib * KIB,
                 read_amount(proc_root, "vmstat", "pgsteal_kswapd ") +
                     read_amount(proc_root, "vmstat", "pgsteal_direct "));
}

static bool note_group_room(struct memory_state *state, const char *folder,
                            const struct version *version)
{
    uint64_t limit_bytes =
        min_u64(read_number(folder, version->limit, ""), read_number(folder, "memory.high", ""));
    if (limit_bytes >= MEMORY_PLENTY_BYTES)
        return false;
    uint64_t used_bytes = read_number(folder, version->usage, "");
    uint64_t cache_bytes = read_amount(folder, "memory.stat", version->active_file) +
                           read_amount(folder, "memory.stat", version->inactive_file);
    note_reclaim(state, cache_bytes, read_number(folder, "memory.stat", "pgsteal "));
    return used_bytes != UNKNOWN &&
           note_room(state, limit_bytes, used_bytes - min_u64(cache_bytes, used_bytes));
}

static void note_group(const char *folder, const struct version *version, void *state)
{
    if (note_group_room(state, folder, version))
        note_stalls(state, folder, "memory.pressure");
}

struct memory_state memory_survey(const char *proc_root, const char *cgroup_root)
{
    struct memory_state state = {.spare_bytes = MEMORY_PLENTY_BYTES};
    char membership_path[PATH_MAX];

    snprintf(membership_path, sizeof(membership_path), "%s/self/cgroup", proc_root);
    visit_groups(membership_path, cgroup_root, note_group, &state);
    note_stalls(&state, proc_root, "pressure/memory");
    note_machine_reclaim(&state, proc_root);

    uint64_t total_kib = read_number(proc_root, "meminfo", "MemTotal:");
    uint64_t available_kib = read_number(proc_root, "meminfo", "MemAvailable:");
    if (available_kib <= total_kib && total_kib < MEMORY_PLENTY_BYTES / KIB)
        note_room(&state, total_kib * KIB, (total_kib - available_kib) * KIB);
    return state;
}

bool memory_survey_cgroup(const char *folder, struct memory_state *state)
{
    *state = (struct memory_state){.spare_bytes = MEMORY_PLENTY_BYTES};
    bool tells = note_stalls(state, folder, "memory.pressure");
    for (size_t i = 0; i < COUNT_OF(versions); i++)
        tells |= note_group_room(state, folder, &versions[i]);
    return tells;
}
