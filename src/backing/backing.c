#include "backing/backing.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include "backing/calls.h"
#include "base/log.h"

#define PROBE_PREFIX ".crema-probe-"

enum {
    CLOSING_SLOTS = 32,
    EXTRA_CLOSING_SLOTS = 1024
};

int backing_adopt_file(struct backing *backing, int fd, int flags, const struct traits *traits,
                       struct descriptor **descriptor)
{
    int error = descriptor_adopt(&backing->closer, fd, descriptor);
    if (error)
        return error;
    closer_throttle(&backing->closer);
    (*descriptor)->traits = traits;
    (*descriptor)->flags = flags & (O_ACCMODE | O_APPEND | O_NOATIME);
    (*descriptor)->reads.is_ordered = traits->reads_in_order;
    /*
     * We read ahead ourselves, and know better what is cached already. But between reads that
     * run one at a time, only the kernel's read-ahead keeps the backing busy.
     */
    if (!traits->reads_in_order)
        posix_fadvise(fd, 0, 0, POSIX_FADV_RANDOM);
    return 0;
}

struct descriptor *backing_top(struct backing *backing)
{
    lock_take(&backing->lock);
    struct descriptor *top = descriptor_get(backing->top);
    lock_release(&backing->lock);
    return top;
}

static void set_top(struct backing *backing, struct descriptor *top)
{
    lock_take(&backing->lock);
    descriptor_put(backing->top);
    backing->top = top;
    lock_release(&backing->lock);
}

bool backing_is_away(struct backing *backing)
{
    struct descriptor *top = backing_top(backing);
    descriptor_put(top);
    return !top;
}

bool backing_is_outage(int error)
{
    static const int outages[] = {ENOTCONN,  ECONNABORTED, ECONNRESET,  ECONNREFUSED, ETIMEDOUT,
                                  EHOSTDOWN, EHOSTUNREACH, ENETUNREACH, ENETDOWN,     EIO};
    for (size_t i = 0; i < COUNT_OF(outages); i++)
        if (error == -outages[i])
            return true;
    return false;
}

/* What is at the backing's path now. */
struct top_survey {
    const struct backing *backing;
    struct descriptor *top;
    dev_t device;
    struct mount_info mount, view;
};

/* Never asks a server. */
static int identify(int fd, struct statx *found)
{
    return or_errno(
        statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_INO | STATX_NLINK, found));
}

static dev_t device_of(const struct statx *found)
{
    return makedev(found->stx_dev_major, found->stx_dev_minor);
}

static int open_path(struct backing *backing, struct descriptor **top, struct statx *found)
{
    int fd = or_errno(open(backing->path, O_PATH | O_DIRECTORY | O_CLOEXEC));
    int error = descriptor_adopt(&backing->closer, fd, top);
    return error ? error : identify(fd, found);
}

static void note_mount(const struct mount_info *mount, void *context)
{
    struct top_survey *found = context;
    if (mount->device == found->backing->view_device) {
        found->view = *mount;
    } else if (mount_is_below(mount, found->backing->path)) {
        found->mount.nosuid |= mount->nosuid;
        found->mount.nodev |= mount->nodev;
    }
}

static int survey(struct backing *backing, struct top_survey *found)
{
    struct statx top;

    *found = (struct top_survey){.backing = backing};
    int error = open_path(backing, &found->top, &top);
    if (error)
        return error;
    found->device = device_of(&top);
    /* Inside a chroot the table can lack the mount that holds us. That one cannot go away. */
    error = mounts_describe(found->top->fd, &found->mount);
    return error && error != -ENOENT ? error : mounts_visit(MOUNT_TABLE, note_mount, found);
}

static void accept_survey(struct backing *backing, const struct top_survey *found)
{
    backing->mount = found->mount;
    backing->device = found->device;
    backing->traits = traits_of_mount(&found->mount, found->top->fd);
    submounts_set_top(&backing->submounts, found->mount.id);
    set_top(backing, descriptor_get(found->top));
}

bool backing_hears_probe(struct backing *backing, const char *name)
{
    uint64_t probe = backing->awaited_probe;
    return probe && strncmp(name, PROBE_PREFIX, strlen(PROBE_PREFIX)) == 0 &&
           strtoull(name + strlen(PROBE_PREFIX), NULL, 10) == probe &&
           atomic_compare_exchange_strong(&backing->awaited_probe, &probe, 0);
}

/* As an overlay on our mount does. Then a look-up of a made-up name in it comes back to us. */
static bool is_built_on_view(struct backing *backing, int fd, bool is_away)
{
    uint64_t probe = clock_wall_ns();
    char name[NAME_MAX];

    backing->awaited_probe = probe;
    snprintf(name, sizeof(name), PROBE_PREFIX "%" PRIu64, probe);
    int found = backing_step(fd, name);
    backing_release(found);
    return atomic_exchange(&backing->awaited_probe, 0) == 0 || (is_away && found == -ENOTCONN);
}

/* Our own mount's flags are fixed, so they have to cover the newcomer's. */
static const char *find_objection(const struct backing *backing, const struct top_survey *found)
{
    const struct mount_info *mount = &found->mount, *view = &found->view;
    if (mount->nosuid > view->nosuid || mount->nodev > view->nodev || mount->noexec > view->noexec)
        return "has a nosuid, nodev or noexec that this mount lacks";
    if (backing->must_be_local && traits_of_mount(mount, -1)->is_remote)
        return "is remote, so allow_other needs local_permissions";
    return NULL;
}

static enum remount follow(struct backing *backing, const struct top_survey *found, bool is_away)
{
    const struct mount_info *old = &backing->mount, *mount = &found->mount;
    bool is_same = strcmp(old->point, mount->point) == 0 && strcmp(old->type, mount->type) == 0;
    /* What an unmount has uncovered is the bare mount point. */
    if (is_away && !is_same && !mount_is_below(mount, old->point))
        return REMOUNT_NONE;
    if (is_built_on_view(backing, found->top->fd, is_away))
        return REMOUNT_NONE;
    const char *objection = find_objection(backing, found);
    if (objection) {
        if (!is_away)
            log_line("the %s now at %s %s; mount the view again", mount->type, mount->point,
                     objection);
        set_top(backing, NULL);
        return REMOUNT_NONE;
    }
    log_line(is_same ? "%s is back" : "%s was mounted over; showing the new filesystem",
             is_same ? mount->point : backing->path);
    accept_survey(backing, found);
    return is_same ? REMOUNT_SAME : REMOUNT_OTHER;
}

static bool is_unmounted(const struct backing *backing, const struct descriptor *top,
                         struct mount_info *mount)
{
    return top && mounts_describe(top->fd, mount) == -ENOENT && backing->mount.point[0];
}

enum remount backing_review(struct backing *backing)
{
    enum remount remount = REMOUNT_NONE;
    struct descriptor *top = backing_top(backing);
    struct mount_info held = {.id = -1};
    struct top_survey found;

    if (is_unmounted(backing, top, &held)) {
        log_line("%s was unmounted; waiting for it to come back", backing->mount.point);
        set_top(backing, NULL);
    }
    /* After an unmount during the survey, the bare mount point would pass for a new filesystem. */
    int error = survey(backing, &found);
    backing->is_path_missing = error == -ENOENT;
    if (!error && found.mount.id != held.id && found.device != backing->view_device &&
        (backing_is_away(backing) || !is_unmounted(backing, top, &held)))
        remount = follow(backing, &found, backing_is_away(backing));
    descriptor_put(found.top);
    descriptor_put(top);
    return remount;
}

bool backing_renew_top(struct backing *backing, bool asks)
{
    struct descriptor *old = backing_top(backing), *top = NULL;
    struct statx held = {0}, found;

    bool is_due = old && (identify(old->fd, &held) < 0 || held.stx_nlink == 0 || asks) &&
                  !(held.stx_attributes & STATX_ATTR_MOUNT_ROOT) &&
                  submounts_leave_path_free(&backing->submounts);
    bool is_other = is_due && open_path(backing, &top, &found) == 0 &&
                    (found.stx_ino != held.stx_ino || device_of(&found) != device_of(&held)) &&
                    mount_id_of(top->fd) == mount_id_of(old->fd);
    lock_take(&backing->lock);
    if (is_other && backing->top == old) {
        backing->device = device_of(&found); /* a subvolume has its own */
        backing->top = descriptor_get(top);
        descriptor_put(old);
    }
    lock_release(&backing->lock);
    descriptor_put(top);
    descriptor_put(old);
    return is_other;
}

static int find_first(struct backing *backing, const char *path)
{
    struct top_survey found;
    struct status status;

    backing->path = realpath(path, NULL);
    if (!backing->path)
        return -errno;
    int error = submounts_init(&backing->submounts, backing->path);
    if (error)
        return error;
    if (!(error = survey(backing, &found))) {
        accept_survey(backing, &found);
        error = backing_stat(backing, found.top->fd, &status);
    }
    descriptor_put(found.top);
    return error;
}

static struct backing *create(void)
{
    struct backing *backing = calloc(1, sizeof(*backing));
    if (backing)
        closer_init(&backing->closer,
                    workers_create("crema-close", CLOSING_SLOTS, EXTRA_CLOSING_SLOTS));
    if (backing && backing->closer.workers)
        return backing;
    free(backing);
    return NULL;
}

int backing_open(const char *path, struct backing **backing)
{
    struct backing *opened = create();
    int error = opened ? find_first(opened, path) : -ENOMEM;
    if (error)
        backing_close(opened);
    else
        *backing = opened;
    return error;
}

int backing_resume(const char *path, int top_fd, const struct mount_info *mount, dev_t device,
                   const struct traits *traits, struct backing **backing)
{
    struct backing *resumed = create();
    int error = resumed && (resumed->path = strdup(path)) ? 0 : -ENOMEM;
    if (!error && top_fd >= 0)
        error = descriptor_adopt(&resumed->closer, top_fd, &resumed->top);
    if (!error)
        error = submounts_init(&resumed->submounts, resumed->path);
    if (error) {
        backing_close(resumed);
        return error;
    }
    resumed->mount = *mount;
    resumed->device = device;
    resumed->traits = traits;
    submounts_set_top(&resumed->submounts, mount->id);
    *backing = resumed;
    return 0;
}

void backing_close(struct backing *backing)
{
    if (!backing)
        return;
    set_top(backing, NULL);
    workers_destroy(backing->closer.workers);
    submounts_free(&backing->submounts);
    free(backing->path);
    free(backing);
}
