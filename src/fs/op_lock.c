/* File locks are taken in the backing, where other hosts see them. */
#include <errno.h>
#include <sys/file.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/control.h"
#include "fs/lock.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/pin.h"
#include "fs/sync.h"

struct lock_call {
    struct call call;
    uint64_t owner_id;
    struct flock range;
    int flock_operation; /* 0 for a POSIX lock */
    bool may_wait, unlocks;
};

static int set_lock(const struct lock_call *lock, int fd, bool waits)
{
    struct flock range = lock->range;
    range.l_pid = 0;
    if (lock->flock_operation)
        return or_errno(flock(fd, lock->flock_operation | (waits ? 0 : LOCK_NB)));
    return or_errno(fcntl(fd, waits ? F_OFD_SETLKW : F_OFD_SETLK, &range));
}

static bool is_conflict(int error)
{
    return error == -EAGAIN || error == -EACCES;
}

/* Waiters are bounded below the size of their pool, so that an unlock always finds a thread. */
static int wait_for_lock(struct lock_call *lock, int fd)
{
    struct fs *fs = lock->call.fs;
    int error = ++fs->lock_waiters > MAX_LOCK_WAITERS ? -ENOLCK : -EINTR;
    while (error == -EINTR && !call_set_waiting(&lock->call, true))
        error = set_lock(lock, fd, true);
    call_set_waiting(&lock->call, false);
    fs->lock_waiters--;
    return error == -EINTR && fs->is_stopping ? -ENOTCONN : error;
}

static int acquire(struct lock_call *lock, int fd)
{
    int error = set_lock(lock, fd, false);
    if (!is_conflict(error))
        return error;
    if (lock->may_wait)
        return wait_for_lock(lock, fd);
    /* The holder may have closed its file already: that release reaches us asynchronously. */
    clock_sleep(MILLISECOND_NS);
    closer_await(&lock->call.fs->backing->closer);
    return set_lock(lock, fd, false);
}

/* Whoever held the lock before may have written, on any host. */
static void revalidate(struct fs *fs, struct contents *contents)
{
    struct change pause;
    struct status status;
    struct pin pin;

    file_pause(contents->file, &pause);
    int error = pin_node(fs, contents->node, &pin, &status);
    bool dropped = file_resume(contents->file, &pause, error ? NULL : &status);
    if (error) {
        file_discard(contents->file);
    } else {
        pin_release(&pin);
        node_observe(fs, contents->node, &status);
    }
    tree_lock(&fs->tree);
    bool kernel_is_behind = error || dropped || notify_is_pending(contents);
    tree_unlock(&fs->tree);
    if (kernel_is_behind)
        notify_drop_pages_now(contents);
    notify_drop_attributes(fs, contents->node);
}

/* The next holder must find what was written, through a mapping too. */
static int publish(struct handle *handle)
{
    if (!handle_is_writable(handle))
        return 0;
    notify_drop_pages_now(handle->node->contents);
    return handle->has_written ? sync_flush(handle) : 0;
}

static int run_lock(struct call *call)
{
    struct lock_call *lock = (struct lock_call *)call;
    struct handle *handle = call->handle;
    struct descriptor *descriptor;

    int error = lock->flock_operation
                    ? handle_open(handle, &handle->flocker, handle->flags & (O_ACCMODE | O_APPEND),
                                  &descriptor)
                    : locks_descriptor(handle, lock->owner_id, lock->range.l_pid, &descriptor);
    if (error)
        return error;
    /* A write lock that becomes a read lock lets others in too. */
    bool shares =
        lock->flock_operation ? lock->flock_operation == LOCK_SH : lock->range.l_type == F_RDLCK;
    int flush_error = lock->unlocks || shares ? publish(handle) : 0;
    error = lock->unlocks ? set_lock(lock, descriptor->fd, false) : acquire(lock, descriptor->fd);
    descriptor_put(descriptor);
    if (!error && !lock->unlocks)
        revalidate(call->fs, call->node->contents);
    return error ? error : flush_error;
}

static int run_getlk(struct call *call)
{
    struct lock_call *lock = (struct lock_call *)call;
    struct contents *contents = call->node->contents;
    struct descriptor *descriptor;

    int error = locks_descriptor(call->handle, lock->owner_id, 0, &descriptor);
    if (error)
        return error;
    lock->range.l_pid = 0;
    error = or_errno(fcntl(descriptor->fd, F_OFD_GETLK, &lock->range));
    descriptor_put(descriptor);
    if (error)
        return error;
    if (lock->range.l_type != F_UNLCK && lock->range.l_pid <= 0)
        lock->range.l_pid = locks_find_holder(contents, &lock->range);
    fuse_reply_lock(call_take(call), &lock->range);
    return 0;
}

static struct lock_call *prepare(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct lock_call *lock = call_create(request, id, info, CALL_LOCK, sizeof(*lock));
    if (lock)
        lock->owner_id = info->lock_owner;
    return lock;
}

void op_getlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, struct flock *range)
{
    struct lock_call *lock = prepare(request, id, info);
    if (!lock)
        return;
    lock->range = *range;
    call_submit_waiting(&lock->call, run_getlk);
}

void op_setlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, struct flock *range,
              int may_wait)
{
    struct lock_call *lock = prepare(request, id, info);
    if (!lock)
        return;
    lock->range = *range;
    lock->may_wait = may_wait;
    lock->unlocks = range->l_type == F_UNLCK;
    call_submit_waiting(&lock->call, run_lock);
}

void op_flock(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, int operation)
{
    struct lock_call *lock = prepare(request, id, info);
    if (!lock)
        return;
    lock->flock_operation = operation & ~LOCK_NB;
    lock->may_wait = !(operation & LOCK_NB);
    lock->unlocks = lock->flock_operation == LOCK_UN;
    call_submit_waiting(&lock->call, run_lock);
}
