#include "open/range_lock.h"

#include <errno.h>
#include <stdlib.h>

#define END_OF_FILE UINT64_MAX

/* One request. It holds the lock of open files except while it calls the backing. */
struct locking {
    struct contents *contents;
    struct lock *lock;
    struct lock_range wanted;
    struct lock_range *spares[2]; /* so that a change in the backing can always be recorded */
};

static struct lock_range *range_at(struct list *link)
{
    return container_of(link, struct lock_range, link);
}

static bool overlaps(const struct lock_range *a, const struct lock_range *b)
{
    return a->start < b->end && b->start < a->end;
}

static bool is_own(const struct lock_range *range, const struct lock_range *wanted)
{
    return range->owner == wanted->owner && !range->is_pending;
}

static bool is_own_overlap(const struct lock_range *range, const struct lock_range *wanted)
{
    return is_own(range, wanted) && overlaps(range, wanted);
}

static bool conflicts(const struct lock_range *range, const struct lock_range *wanted)
{
    return range->owner != wanted->owner && overlaps(range, wanted) &&
           (range->type == F_WRLCK || wanted->type == F_WRLCK);
}

static bool is_held_against(const struct lock_range *range, const struct lock_range *wanted)
{
    return !range->is_pending && conflicts(range, wanted);
}

typedef bool range_test(const struct lock_range *range, const struct lock_range *wanted);

static struct lock_range *find_range(struct handle *handle, range_test *test,
                                     const struct lock_range *wanted)
{
    assert_held(&handle->files->lock);
    list_for_each (link, &handle->lock_ranges)
        if (test(range_at(link), wanted))
            return range_at(link);
    return NULL;
}

static bool permits(const struct handle *handle, short type)
{
    return type == F_UNLCK ||
           (handle->flags & O_ACCMODE) != (type == F_WRLCK ? O_RDONLY : O_WRONLY);
}

/* The first handle but `skipped` that permits `type`, and has such a range. */
static struct handle *find_handle(struct contents *contents, range_test *test,
                                  const struct lock_range *wanted, short type,
                                  const struct handle *skipped)
{
    list_for_each (link, &contents->handles) {
        struct handle *handle = container_of(link, struct handle, link);
        if (handle != skipped && permits(handle, type) && find_range(handle, test, wanted))
            return handle;
    }
    return NULL;
}

static struct flock to_flock(const struct lock_range *range)
{
    return (struct flock){.l_type = range->type,
                          .l_start = (off_t)range->start,
                          .l_len =
                              range->end == END_OF_FILE ? 0 : (off_t)(range->end - range->start),
                          .l_pid = range->pid};
}

static int ask_backing(struct locking *locking, struct handle *handle, int command,
                       struct flock *range)
{
    struct descriptor *descriptor = descriptor_get(handle->opened.descriptor);
    lock_release(locking->lock);
    int error = descriptor ? descriptor_lock_range(descriptor, command, range) : -ENOLCK;
    descriptor_put(descriptor);
    lock_take(locking->lock);
    return error;
}

static bool reserve_spares(struct locking *locking)
{
    for (size_t i = 0; i < COUNT_OF(locking->spares); i++)
        if (!locking->spares[i] && !(locking->spares[i] = malloc(sizeof(struct lock_range))))
            return false;
    return true;
}

static void add_range(struct locking *locking, struct handle *handle, struct lock_range range)
{
    struct lock_range **spare = &locking->spares[!locking->spares[0]];
    assert(*spare);  /* an owner's ranges never overlap, so a request splits one at most */
    **spare = range; // NOLINT(clang-analyzer-core.NullDereference)
    list_append(&handle->lock_ranges, &(*spare)->link);
    *spare = NULL;
}

/* Makes the records say that the owner holds `part` as its type, or not at all for F_UNLCK. */
static void record(struct locking *locking, struct handle *handle, struct lock_range part)
{
    list_for_each (link, &handle->lock_ranges) {
        struct lock_range *range = range_at(link);
        struct lock_range after = *range;
        if (!is_own(range, &part) || range->start > part.end || range->end < part.start)
            continue;
        if (range->type == part.type) {
            part.start = min_u64(part.start, range->start);
            part.end = max_u64(part.end, range->end);
        }
        after.start = part.end;
        if (range->start < part.start) {
            range->end = part.start;
            if (after.start < after.end)
                add_range(locking, handle, after);
        } else if (after.start < after.end) {
            range->start = after.start;
        } else {
            list_remove(link);
            free(range);
        }
    }
    if (part.type != F_UNLCK)
        add_range(locking, handle, part);
}

static bool needs_lock(const struct lock_range *range, const struct lock_range *part)
{
    return overlaps(range, part) && !(range->is_pending && range->owner == part->owner);
}

/* Unlocks whatever of `part` no record on the descriptor still needs. */
static int unlock_unrecorded(struct locking *locking, struct handle *handle, struct lock_range part)
{
    int error = 0;
    part.type = F_UNLCK;
    while (!error && part.start < part.end) {
        struct lock_range gap = part;
        const struct lock_range *next = NULL;
        for (const struct lock_range *found;
             gap.start < gap.end && (found = find_range(handle, needs_lock, &gap)); next = found)
            gap.end = max_u64(found->start, gap.start);
        part.start = next ? next->end : part.end;
        struct flock range = to_flock(&gap);
        if (gap.start < gap.end)
            error = ask_backing(locking, handle, F_OFD_SETLK, &range);
    }
    return error;
}

/* For a handle that may have been closed meanwhile. Putting it can need the tree's lock. */
static void put_handle(struct locking *locking, struct handle *handle)
{
    lock_release(locking->lock);
    handle_put(handle);
    lock_take(locking->lock);
}

/* Ends `part` where the owner's locks change descriptor. Returns its holder, or NULL. */
static struct handle *cut_part(struct contents *contents, struct lock_range *part)
{
    struct handle *holder = NULL;
    list_for_each (handle_link, &contents->handles) {
        struct handle *handle = container_of(handle_link, struct handle, link);
        list_for_each (link, &handle->lock_ranges) {
            const struct lock_range *range = range_at(link);
            if (!is_own_overlap(range, part))
                continue;
            bool covers = range->start <= part->start;
            holder = covers ? handle : holder;
            part->end = min_u64(part->end, covers ? range->end : range->start);
        }
    }
    return holder;
}

/* As F_GETLK. Each part is asked through the descriptor that holds it, to skip own locks. */
static int find_conflict(struct locking *locking, struct handle *handle, struct flock *found)
{
    struct lock_range part = locking->wanted;
    struct handle *holder = find_handle(locking->contents, is_held_against, &part, F_UNLCK, NULL);
    int error = 0;

    found->l_type = F_UNLCK;
    if (holder)
        *found = to_flock(find_range(holder, is_held_against, &part));
    for (; !error && found->l_type == F_UNLCK && part.start < locking->wanted.end;
         part.start = part.end) {
        part.end = locking->wanted.end;
        holder = cut_part(locking->contents, &part);
        holder = handle_hold(holder ? holder : handle);
        struct flock range = to_flock(&part);
        range.l_pid = 0;
        error = ask_backing(locking, holder, F_OFD_GETLK, &range);
        put_handle(locking, holder);
        if (!error && range.l_type != F_UNLCK)
            *found = range;
    }
    return error;
}

/* Takes one of the owner's overlapping ranges off `from`. A read lock moves without a gap. */
static int move_range(struct locking *locking, struct handle *from, struct handle *to)
{
    struct lock_range part = *find_range(from, is_own_overlap, &locking->wanted);
    part.start = max_u64(part.start, locking->wanted.start);
    part.end = min_u64(part.end, locking->wanted.end);
    struct flock range = to_flock(&part);
    int error = 0;

    if (to && part.type == F_RDLCK && permits(to, F_RDLCK)) {
        if (!(error = ask_backing(locking, to, F_OFD_SETLK, &range)))
            record(locking, to, part);
    } else if (to) { /* it has to be let go first, so make sure that the new lock can be had */
        if (!(error = find_conflict(locking, from, &range)) && range.l_type != F_UNLCK)
            error = -EAGAIN;
    }
    if (error || !reserve_spares(locking))
        return error ? error : -ENOLCK;
    part.type = F_UNLCK;
    record(locking, from, part);
    return unlock_unrecorded(locking, from, part);
}

/* Clears the wanted range of the owner's locks on every descriptor but that of `target`. */
static int clear_others(struct locking *locking, struct handle *target)
{
    int error = 0;
    for (struct handle *other;
         !error && (other = find_handle(locking->contents, is_own_overlap, &locking->wanted,
                                        F_UNLCK, target));) {
        handle_hold(other);
        error = reserve_spares(locking) ? move_range(locking, other, target) : -ENOLCK;
        put_handle(locking, other);
    }
    return error;
}

static int take(struct locking *locking, struct handle *target, bool waits)
{
    struct lock_range pending = locking->wanted;
    struct flock range = to_flock(&pending);

    int error = find_range(target, conflicts, &pending) ? -EAGAIN : clear_others(locking, target);
    if (error || !reserve_spares(locking))
        return error ? error : -ENOLCK;
    pending.is_pending = true;
    list_append(&target->lock_ranges, &pending.link);
    if (waits)
        contents_end_turn(locking->contents, TURN_TO_LOCK);
    error = ask_backing(locking, target, waits ? F_OFD_SETLKW : F_OFD_SETLK, &range);
    if (waits)
        contents_take_turn(locking->contents, TURN_TO_LOCK);
    list_remove(&pending.link);
    if (!error)
        record(locking, target, locking->wanted);
    else if (waits) /* another owner may have left part of it locked for us */
        unlock_unrecorded(locking, target, locking->wanted);
    return error;
}

static struct locking begin(struct handle *handle, uint64_t owner, const struct flock *wanted)
{
    uint64_t end = wanted->l_len ? (uint64_t)wanted->l_start + wanted->l_len : END_OF_FILE;
    lock_take(&handle->files->lock);
    return (struct locking){
        .contents = handle->contents,
        .lock = &handle->files->lock,
        .wanted = {.owner = owner,
                   .start = wanted->l_start,
                   .end = end,
                   .pid = wanted->l_pid,
                   .type = wanted->l_type},
    };
}

/* The handle through which the owner has locked before, or else this one. Gives a reference. */
static struct handle *choose_target(struct locking *locking, struct handle *handle, short type)
{
    struct handle *earlier = find_handle(locking->contents, is_own, &locking->wanted, type, NULL);
    return handle_hold(earlier ? earlier : handle);
}

static bool is_held(const struct lock_range *range, const struct lock_range *wanted)
{
    (void)wanted;
    return !range->is_pending;
}

static void note_locks(struct contents *contents, struct handle *user)
{
    bool had_locks = contents->has_range_locks;

    contents->has_range_locks = find_handle(contents, is_held, NULL, F_UNLCK, NULL);
    user->uses_range_locks = true;
    list_for_each (link, &contents->handles)
        if (had_locks != contents->has_range_locks || link == &user->link)
            handle_note_change(container_of(link, struct handle, link));
}

int range_lock_set(struct handle *handle, uint64_t owner, const struct flock *wanted, bool waits)
{
    struct locking locking = begin(handle, owner, wanted);
    contents_take_turn(handle->contents, TURN_TO_LOCK);
    struct handle *target = choose_target(&locking, handle, wanted->l_type);
    int error =
        wanted->l_type == F_UNLCK ? clear_others(&locking, NULL) : take(&locking, target, waits);
    contents_end_turn(handle->contents, TURN_TO_LOCK);
    note_locks(handle->contents, handle);
    lock_release(locking.lock);
    handle_put(target);
    free(locking.spares[0]);
    free(locking.spares[1]);
    return error;
}

int range_lock_test(struct handle *handle, uint64_t owner, struct flock *wanted)
{
    struct locking locking = begin(handle, owner, wanted);
    int error = find_conflict(&locking, handle, wanted);
    lock_release(locking.lock);
    wanted->l_pid = wanted->l_pid < 0 ? 0 : wanted->l_pid;
    return error;
}

bool range_lock_is_owner(struct contents *contents, uint64_t owner)
{
    lock_take(&contents->files->lock);
    bool is_owner =
        find_handle(contents, is_own, &(struct lock_range){.owner = owner}, F_UNLCK, NULL);
    lock_release(&contents->files->lock);
    return is_owner;
}
