#include "scratch.h"

#include <errno.h>
#include <ftw.h>
#include <limits.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum {
    OPEN_FOLDERS = 8
};

static char folder[PATH_MAX];

static void insist(bool succeeded, const char *path)
{
    if (!succeeded) {
        perror(path);
        abort();
    }
}

void scratch_enter(void)
{
    const char *parent = getenv("TMPDIR");
    char name[PATH_MAX];

    snprintf(name, sizeof(name), "%s/cremafs-XXXXXX", parent ? parent : "/tmp");
    insist(mkdtemp(name) && realpath(name, folder) && chdir(folder) == 0, name);
}

static int remove_one(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)status, (void)kind, (void)place;
    return remove(path);
}

void scratch_remove(void)
{
    insist(chdir("/") == 0 && nftw(folder, remove_one, OPEN_FOLDERS, FTW_DEPTH | FTW_PHYS) == 0,
           folder);
}

void scratch_write(const char *path, const char *text)
{
    for (const char *slash = path; (slash = strchr(slash, '/')); slash++) {
        char parent[PATH_MAX];
        snprintf(parent, sizeof(parent), "%.*s", (int)(slash - path), path);
        insist(mkdir(parent, 0700) == 0 || errno == EEXIST, parent);
    }
    FILE *file = fopen(path, "we");
    insist(file, path);
    fputs(text, file);
    insist(fclose(file) == 0, path);
}
