/*
 * The cgroup files, in a made-up tree. The input's first line is the limit of the group /a/b, and
 * the rest is the list of groups. The result is one of the tree's limits, a plain number is read as
 * itself, and the limit of a list is the lowest of its lines' limits.
 */
#include "fuzz.h"

#include <unistd.h>

#include "base/units.h"
#include "daemon/memory.h"
#include "daemon/scratch.h"

#define LIMIT_OF_A UINT64_C(5000000000000)

static struct memory_file limit_file, membership_file;

static uint64_t limit_for(const char *membership, size_t size)
{
    return memory_cgroup_limit(memory_file_fill(&membership_file, membership, size), "root");
}

static void check_limits(const char *limit_text, const char *membership)
{
    memory_file_fill(&limit_file, limit_text, strlen(limit_text));
    uint64_t of_b = limit_for("0::/a/b", strlen("0::/a/b"));
    require(of_b <= LIMIT_OF_A);
    if (*limit_text && !limit_text[strspn(limit_text, "0123456789")] && strlen(limit_text) <= 20)
        require(of_b == min_u64(strtoull(limit_text, NULL, 10), LIMIT_OF_A));

    uint64_t limit = limit_for(membership, strlen(membership));
    require(limit == UINT64_MAX || limit == LIMIT_OF_A || limit == of_b || limit == 2000 ||
            limit == 1000);

    uint64_t lowest = UINT64_MAX;
    for (const char *line = membership; *line; line += *line == '\n') {
        size_t length = strcspn(line, "\n");
        lowest = min_u64(lowest, limit_for(line, length));
        line += length;
    }
    require(limit == lowest);
}

int LLVMFuzzerInitialize(int *argc, char ***argv)
{
    (void)argc, (void)argv;
    scratch_enter();
    atexit(scratch_remove);
    scratch_write("root/a/memory.max", "5000000000000\n");
    scratch_write("root/a/b/c/memory.max", "max\n");
    scratch_write("root/memory/a/memory.limit_in_bytes", "2000\n");
    scratch_write("root/memory/a/b/memory.limit_in_bytes", "1000\n");
    require(symlink(memory_file_fill(&limit_file, "", 0), "root/a/b/memory.max") == 0);
    return 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    char *text = copy_text(data, size);
    char *membership = text;
    const char *limit_text = strsep(&membership, "\n");

    /* Two dots would lead out of the tree. */
    if (membership && !strstr(membership, ".."))
        check_limits(limit_text, membership);
    free(text);
    return 0;
}
