#include "backing/status.h"

#include "base/clock.h"

/* Twice the slowest kernel's timer tick, which file times are taken from. */
#define FINE_GRANULARITY_NS (20 * MILLISECOND_NS)
/* FAT's resolution, the coarsest in use. */
#define COARSE_GRANULARITY_NS (2 * SECOND_NS)
#define LONG_UNCHANGED_NS (10 * SECOND_NS)

static bool same_time(struct timespec a, struct timespec b)
{
    return a.tv_sec == b.tv_sec && a.tv_nsec == b.tv_nsec;
}

bool status_has_whole_seconds(const struct status *status)
{
    return status->stat.st_mtim.tv_nsec == 0 && status->stat.st_ctim.tv_nsec == 0;
}

uint64_t status_granularity_ns(const struct status *status)
{
    return status_has_whole_seconds(status) ? COARSE_GRANULARITY_NS : FINE_GRANULARITY_NS;
}

uint64_t status_changed_wall_ns(const struct status *status)
{
    return max_u64(timespec_to_ns(status->stat.st_mtim), timespec_to_ns(status->stat.st_ctim));
}

/* A backing without a ctime shows mtime in its place, or 0. */
bool status_rests_on_mtime(const struct status *status)
{
    const struct traits *traits = status->traits;
    return (traits->identity != IDENTITY_BY_INODE || traits->numbering != NUMBERS_LAST) &&
           !traits->has_ctime &&
           (same_time(status->stat.st_ctim, status->stat.st_mtim) || !status->stat.st_ctim.tv_sec);
}

bool status_is_long_unchanged(const struct status *status)
{
    return timespec_to_ns(status->stat.st_mtim) + LONG_UNCHANGED_NS <= clock_wall_ns();
}

bool status_same_version(const struct status *a, const struct status *b)
{
    return a->stat.st_size == b->stat.st_size && same_time(a->stat.st_mtim, b->stat.st_mtim) &&
           same_time(a->stat.st_ctim, b->stat.st_ctim);
}

bool status_shows_inode_reuse(const struct status *a, const struct status *b)
{
    if (a->traits->copies_up) /* the first change gives a file a new birth time and handle */
        return false;
    if (a->birth_wall_ns && b->birth_wall_ns && a->birth_wall_ns != b->birth_wall_ns)
        return true;
    if (!a->handle_hash || !b->handle_hash || a->handle_hash == b->handle_hash)
        return false;
    if (a->has_lasting_handle && b->has_lasting_handle)
        return true;
    /*
     * A FUSE handle also changes when the kernel forgets the file. Taking an edited file for a new
     * one only costs a look-up, but would split a hard-linked file into two.
     */
    bool has_other_names = a->stat.st_nlink > 1 || b->stat.st_nlink > 1;
    bool was_removed = a->stat.st_nlink == 0 || b->stat.st_nlink == 0;
    return S_ISREG(a->stat.st_mode) && (was_removed || !has_other_names) &&
           !status_same_version(a, b);
}

bool status_hides_inode_reuse(const struct status *status)
{
    return status->traits->identity == IDENTITY_BY_INODE && !status->birth_wall_ns &&
           !status->handle_hash;
}

bool status_same_inode(const struct status *a, const struct status *b)
{
    return a->stat.st_dev == b->stat.st_dev && a->stat.st_ino == b->stat.st_ino &&
           (a->stat.st_mode & S_IFMT) == (b->stat.st_mode & S_IFMT) &&
           !status_shows_inode_reuse(a, b);
}
