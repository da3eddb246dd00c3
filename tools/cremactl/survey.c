/*
 * The array of targets is also the queue of the walk: threads take the next one, and append what
 * they find in a folder. No descriptor is held for what waits, so a tree of any width needs two
 * for each thread.
 */
#include "survey.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "base/units.h"
#include "console.h"
#include "format.h"
#include "path_list.h"
#include "pool.h"

struct walk {
    struct survey *survey;
    pthread_mutex_t lock; /* guards the survey's array, and these two counts */
    pthread_cond_t changed;
    size_t taken_count, busy_count;
    atomic_size_t file_count;
};

struct visit {
    struct survey *survey;
    int (*visit)(struct target *target, struct last_folder *dirfds);
    atomic_size_t taken_count;
};

void survey_fail(struct survey *survey, struct target *target, int error)
{
    /* Every other file would fail with the same error. */
    bool is_refusal = error == -EPERM && target->mount && !mount_is_ours(target->mount);
    bool is_final = survey->stops_at_failure || (is_refusal && !survey->outlasts_refusal);

    survey->has_failed = true;
    if (atomic_exchange(&target->has_failed, true))
        return;
    if (!is_final || !atomic_exchange(&survey->is_stopped, true))
        complain_of_file(target->path, mount_explain(target->mount, error));
}

/* Takes the target over, even a NULL one. */
static bool append(struct survey *survey, struct target *target)
{
    if (target && survey->all_count == survey->room) {
        size_t room = max_u64(2 * survey->room, 64);
        struct target **targets = reallocarray(survey->targets, room, sizeof(struct target *));
        if (targets) {
            survey->targets = targets;
            survey->room = room;
        }
    }
    if (target && survey->all_count < survey->room) {
        survey->targets[survey->all_count++] = target;
        return true;
    }
    free(target);
    survey->has_failed = true;
    return !atomic_exchange(&survey->is_stopped, true) && complain("out of memory");
}

void survey_add_path(struct survey *survey, const char *path)
{
    append(survey, target_create(path, NULL, TARGET_NAMED));
}

static bool add_listed(void *context, const char *path)
{
    struct survey *survey = context;
    enum target_kind kind = survey->request->list_has_nuls ? TARGET_NAMED : TARGET_LISTED;

    return append(survey, target_create(path, NULL, kind));
}

void survey_add_request(struct survey *survey)
{
    const struct request *request = survey->request;

    for (size_t i = 0; i < request->operand_count; i++)
        survey_add_path(survey, request->operands[i]);
    if (!request->list_path)
        return;
    if (!path_list_read(request->list_path, request->list_has_nuls, add_listed, survey))
        survey->has_failed = survey->is_stopped = true;
    else if (survey->all_count == request->operand_count)
        complain("warning: %s: the list is empty", request->list_path);
}

static enum target_kind kind_of(const struct statx *attributes)
{
    if (S_ISDIR(attributes->stx_mode))
        return TARGET_FOLDER;
    return S_ISREG(attributes->stx_mode) ? TARGET_FILE : TARGET_SKIPPED;
}

/* Symlinks are followed here, and only here. */
static int resolve_named(struct target *target)
{
    struct statx attributes;

    target->real_path = realpath(target->path, NULL);
    if (!target->real_path && errno == ENOENT && target->kind == TARGET_LISTED) {
        const char *tidy = path_list_tidy(target->path);
        memmove(target->path, tidy, strlen(tidy) + 1);
        if (!target->path[0]) {
            target->kind = TARGET_SKIPPED;
            return 0;
        }
        target->real_path = realpath(target->path, NULL);
    }
    if (!target->real_path)
        return -errno;
    int error = statx_cached(AT_FDCWD, target->real_path, AT_SYMLINK_NOFOLLOW, &attributes);
    if (!error)
        error = mount_of_device(device_of(&attributes), &target->mount);
    if (error)
        return error;

    target->kind = kind_of(&attributes);
    target->inode = attributes.stx_ino;
    target->folder_path = target->real_path;
    target->name = "";
    if (target->kind == TARGET_FILE) {
        char *slash = strrchr(target->real_path, '/');
        *slash = '\0';
        target->name = slash + 1;
        if (slash == target->real_path)
            target->folder_path = "/";
    }
    return target->kind == TARGET_SKIPPED ? -ENOTFILE : 0;
}

static int resolve_found(struct target *target, struct last_folder *dirfds)
{
    struct statx attributes;

    int fd = dirfd_cache_get(dirfds, target);
    int error =
        fd < 0 ? fd
               : statx_cached(fd, target->name, AT_SYMLINK_NOFOLLOW | AT_NO_AUTOMOUNT, &attributes);
    if (error)
        return error;
    bool is_other_mount = device_of(&attributes) != target->mount->device ||
                          (attributes.stx_attributes & STATX_ATTR_MOUNT_ROOT);
    target->kind = is_other_mount ? TARGET_SKIPPED : kind_of(&attributes);
    target->inode = attributes.stx_ino;
    if (target->kind != TARGET_FOLDER)
        return 0;
    if (asprintf(&target->real_path, "%s/%s", target->folder_path, target->name) < 0) {
        target->real_path = NULL;
        return -ENOMEM;
    }
    target->folder_path = target->real_path;
    target->name = "";
    return 0;
}

static bool needs_stat(const struct dirent *entry)
{
    return (entry->d_type == DT_REG || entry->d_type == DT_DIR || entry->d_type == DT_UNKNOWN) &&
           strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

static void add_found(struct walk *walk, const struct target *folder, const char *name)
{
    struct target *target = target_create(folder->path, name, TARGET_FOUND);

    if (target) {
        target->mount = folder->mount;
        target->folder_path = folder->folder_path;
    }
    pthread_mutex_lock(&walk->lock);
    append(walk->survey, target);
    pthread_mutex_unlock(&walk->lock);
    pthread_cond_signal(&walk->changed);
}

static int list_folder(struct walk *walk, const struct target *folder)
{
    struct last_folder dirfds = {0};

    int fd = dirfd_cache_get(&dirfds, folder);
    if (fd < 0)
        return fd;
    DIR *listing = fdopendir(fd);
    if (!listing) {
        dirfd_cache_close(&dirfds);
        return -ENOMEM;
    }
    errno = 0;
    for (struct dirent *entry; !walk->survey->is_stopped && (entry = readdir(listing)); errno = 0)
        if (needs_stat(entry))
            add_found(walk, folder, entry->d_name);
    int error = -errno;
    closedir(listing);
    return error;
}

static void examine(struct walk *walk, struct target *target, struct last_folder *dirfds)
{
    struct survey *survey = walk->survey;
    bool was_found = target->kind == TARGET_FOUND;
    int error = was_found ? resolve_found(target, dirfds) : resolve_named(target);

    if (!error && !survey->keeps_folders && target->kind == TARGET_FOLDER)
        error = list_folder(walk, target);
    if (!error && !survey->keeps_folders && target->kind == TARGET_FILE)
        error = target_ask(target, dirfds, CONTROL_STATUS);
    if (error && !(was_found && error == -ENOENT)) /* a live tree loses files during a walk */
        survey_fail(survey, target, error);
    if (error || (target->kind == TARGET_FOLDER && !survey->keeps_folders))
        target->kind = TARGET_SKIPPED;
    walk->file_count += target->kind == TARGET_FILE;
}

static void walk_on(void *context)
{
    struct walk *walk = context;
    struct survey *survey = walk->survey;
    struct last_folder dirfds = {0};

    pthread_mutex_lock(&walk->lock);
    while (!survey->is_stopped && (walk->taken_count < survey->all_count || walk->busy_count)) {
        if (walk->taken_count == survey->all_count) {
            pthread_cond_wait(&walk->changed, &walk->lock);
            continue;
        }
        struct target *target = survey->targets[walk->taken_count++];
        walk->busy_count++;
        pthread_mutex_unlock(&walk->lock);
        examine(walk, target, &dirfds);
        pthread_mutex_lock(&walk->lock);
        walk->busy_count--;
    }
    pthread_cond_broadcast(&walk->changed);
    pthread_mutex_unlock(&walk->lock);
    dirfd_cache_close(&dirfds);
}

static void describe_walk(void *context, char *line, size_t size)
{
    const struct walk *walk = context;
    snprintf(line, size, "Looking: %s so far", FILES(walk->file_count));
}

static int compare(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

static int compare_identities(const struct target *a, const struct target *b)
{
    int order = compare(a->mount->device, b->mount->device);
    if (!order)
        order = compare(a->inode, b->inode);
    return order ? order : compare(a->residency.size_bytes, b->residency.size_bytes);
}

static int by_path(const void *a, const void *b)
{
    return strcmp((*(struct target *const *)a)->path, (*(struct target *const *)b)->path);
}

static int by_identity(const void *a, const void *b)
{
    int order = compare_identities(*(struct target *const *)a, *(struct target *const *)b);
    return order ? order : by_path(a, b);
}

static void put_in_order(struct survey *survey)
{
    struct target **targets = survey->targets;

    for (size_t i = 0; i < survey->all_count; i++) {
        struct target *target = targets[i];
        if (target->kind == TARGET_FILE || target->kind == TARGET_FOLDER) {
            targets[i] = targets[survey->count];
            targets[survey->count++] = target;
        }
    }
    if (survey->count == 0)
        return;
    qsort(targets, survey->count, sizeof(struct target *), by_identity);
    for (size_t i = 1; i < survey->count; i++)
        targets[i]->is_repeat = compare_identities(targets[i - 1], targets[i]) == 0;
    qsort(targets, survey->count, sizeof(struct target *), by_path);
}

void survey_run(struct survey *survey)
{
    struct walk walk = {
        .survey = survey, .lock = PTHREAD_MUTEX_INITIALIZER, .changed = PTHREAD_COND_INITIALIZER};

    pool_run(&(struct pool){survey->request->jobs, walk_on,
                            survey->request->is_quiet ? NULL : describe_walk, &walk});
    put_in_order(survey);
}

void survey_free(struct survey *survey)
{
    for (size_t i = 0; i < survey->all_count; i++)
        target_destroy(survey->targets[i]);
    free(survey->targets);
}

static void visit_on(void *context)
{
    struct visit *visit = context;
    struct survey *survey = visit->survey;
    struct last_folder dirfds = {0};

    for (size_t i; !survey->is_stopped && (i = visit->taken_count++) < survey->count;) {
        struct target *target = survey->targets[i];
        int error = target->has_failed ? 0 : visit->visit(target, &dirfds);
        if (error)
            survey_fail(survey, target, error);
    }
    dirfd_cache_close(&dirfds);
}

static void describe_visit(void *context, char *line, size_t size)
{
    const struct visit *visit = context;
    size_t count = visit->survey->count;

    snprintf(line, size, "Working: %s of %s", NUMBER(min_u64(visit->taken_count, count)),
             NUMBER(count));
}

void survey_visit(struct survey *survey,
                  int (*visit)(struct target *target, struct last_folder *dirfds))
{
    pool_run(&(struct pool){min_u64(survey->request->jobs, survey->count), visit_on,
                            survey->request->is_quiet ? NULL : describe_visit,
                            &(struct visit){.survey = survey, .visit = visit}});
}

struct residency_counts survey_total(const struct survey *survey)
{
    struct residency_counts total = {0};

    for (size_t i = 0; i < survey->count; i++)
        if (!survey->targets[i]->is_repeat && !survey->targets[i]->has_failed)
            residency_add(&total, &survey->targets[i]->residency);
    return total;
}

bool survey_is_worth_reporting(const struct survey *survey)
{
    bool has_success = !survey->has_failed;

    for (size_t i = 0; i < survey->count && !has_success; i++)
        has_success = !survey->targets[i]->has_failed;
    return has_success && !survey->is_stopped && !survey->request->is_quiet;
}
