#include "backing/submounts.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

/* One reading of the mount table. */
struct mount_survey {
    const struct submounts *old;
    bool is_past_top, is_path_covered, lacks_memory;
    size_t count;
    struct submount *each;
};

static struct submount *search(const struct submounts *submounts, int mount_id, dev_t device)
{
    struct submount *found = NULL;
    for (size_t i = 0; i < submounts->count; i++)
        if (submounts->each[i].mount_id == mount_id ||
            (!found && submounts->each[i].device == device))
            found = &submounts->each[i];
    return found;
}

static uint64_t hash_relative(const char *path)
{
    path += strspn(path, "/");
    return XXH3_64bits(path, strlen(path));
}

static void note_mount(const struct mount_info *mount, void *context)
{
    struct mount_survey *survey = context;

    survey->is_path_covered |= survey->is_past_top && mount_is_over(mount, survey->old->path);
    survey->is_past_top |= mount->id == survey->old->top_mount_id;
    if (!mount_is_below(mount, survey->old->path))
        return;
    struct submount *longer = reallocarray(survey->each, survey->count + 1, sizeof(*longer));
    survey->lacks_memory |= !longer;
    if (!longer)
        return;
    const struct traits *traits = traits_of_mount(mount, -1);
    survey->each = longer;
    survey->each[survey->count++] = (struct submount){
        mount->id,
        mount->device,
        traits,
        mount->is_private,
        .wants_probe = traits_are_guessed(traits) && mount_is_fuse(mount),
        .point_hash =
            mount->root_name[0] ? 0 : hash_relative(mount->point + strlen(survey->old->path))};
}

static int update(struct submounts *submounts)
{
    struct pollfd change = {submounts->table_fd, .events = POLLPRI};
    struct mount_survey survey = {.old = submounts};

    assert_held(&submounts->lock);
    submounts->is_current &= poll(&change, 1, 0) == 0;
    if (submounts->is_current)
        return 0;
    int error = mounts_visit(MOUNT_TABLE, note_mount, &survey);
    if (error || survey.lacks_memory) {
        free(survey.each);
        return -ENOMEM;
    }
    free(submounts->each);
    submounts->each = survey.each;
    submounts->count = survey.count;
    submounts->is_path_covered = survey.is_path_covered || !survey.is_past_top;
    submounts->is_current = true;
    return 0;
}

int submounts_init(struct submounts *submounts, const char *path)
{
    int fd = open(MOUNT_TABLE, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return -errno;
    *submounts = (struct submounts){.path = path, .table_fd = fd};
    return 0;
}

void submounts_free(struct submounts *submounts)
{
    if (submounts->path)
        close(submounts->table_fd);
    free(submounts->each);
}

void submounts_set_top(struct submounts *submounts, int mount_id)
{
    lock_take(&submounts->lock);
    submounts->top_mount_id = mount_id;
    submounts->is_current = false;
    lock_release(&submounts->lock);
}

int submounts_find(struct submounts *submounts, int mount_id, dev_t device, struct submount *found)
{
    lock_take(&submounts->lock);
    int error = update(submounts);
    const struct submount *known = error ? NULL : search(submounts, mount_id, device);
    if (known)
        *found = *known;
    lock_release(&submounts->lock);
    return error || known ? error : -ENOENT;
}

bool submounts_find_at(struct submounts *submounts, const char *path, struct submount *found)
{
    uint64_t hash = hash_relative(path);
    bool is_found = false;

    lock_take(&submounts->lock);
    for (size_t i = update(submounts) == 0 ? submounts->count : 0; i > 0 && !is_found; i--)
        if ((is_found = submounts->each[i - 1].point_hash == hash))
            *found = submounts->each[i - 1];
    lock_release(&submounts->lock);
    return is_found;
}

void submounts_set_traits(struct submounts *submounts, int mount_id, const struct traits *traits)
{
    lock_take(&submounts->lock);
    struct submount *known = search(submounts, mount_id, 0);
    if (known && known->wants_probe) {
        known->traits = traits;
        known->wants_probe = false;
    }
    lock_release(&submounts->lock);
}

bool submounts_leave_path_free(struct submounts *submounts)
{
    lock_take(&submounts->lock);
    bool is_free = update(submounts) == 0 && !submounts->is_path_covered;
    lock_release(&submounts->lock);
    return is_free;
}
