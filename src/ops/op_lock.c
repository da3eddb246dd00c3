/* File locks are taken on the program's own descriptor, so that other hosts see them. */
#include <errno.h>
#include <sys/file.h>

#include "backing/calls.h"
#include "check/attach.h"
#include "check/check.h"
#include "open/closing.h"
#include "open/range_lock.h"
#include "ops/call.h"

/* For a conflict that the backing cannot wait for: see range_lock.h. */
#define POLL_NS (5 * MILLISECOND_NS)

struct lock_call {
    struct call call;
    uint64_t owner_id;
    struct flock range;
    int flock_operation; /* 0 for a POSIX lock */
    bool may_wait, unlocks, is_detached;
    struct {
        struct fuse_in_header header;
        struct fuse_lk_in lock;
    } request;
};

static int set_lock(const struct lock_call *lock, bool waits)
{
    if (!lock->unlocks && contents_has_lost_lock(lock->call.handle->contents))
        return -EAGAIN;
    if (lock->is_detached) /* it is read-only, so its ranges can conflict with nothing */
        return lock->flock_operation
                   ? handle_flock_detached(lock->call.handle, lock->flock_operation)
                   : 0;
    if (!lock->flock_operation)
        return range_lock_set(lock->call.handle, lock->owner_id, &lock->range, waits);
    struct descriptor *descriptor = handle_opened(lock->call.handle).descriptor;
    int error = descriptor
                    ? descriptor_flock(descriptor, lock->flock_operation | (waits ? 0 : LOCK_NB))
                    : -ENOLCK;
    descriptor_put(descriptor);
    if (!error)
        handle_set_lock_owner(lock->call.handle, !lock->unlocks);
    return error;
}

/* A waiter holds no slot of its pool, so that an unlock always finds one. */
static int wait_for_lock(struct lock_call *lock)
{
    struct ops *ops = lock->call.ops;
    int error = ++ops->lock_waiters > MAX_LOCK_WAITERS ? -ENOLCK : -EINTR;
    if (error == -EINTR)
        workers_leave_slot();
    while (error == -EINTR && !call_set_waiting(&lock->call, true)) {
        if (ops->kernel->pools->is_pausing) {
            error = CALL_CONTINUES;
        } else if ((error = set_lock(lock, true)) == -EAGAIN) {
            clock_sleep(POLL_NS);
            error = -EINTR;
        }
    }
    call_set_waiting(&lock->call, false);
    ops->lock_waiters--;
    return error == -EINTR && ops->kernel->pools->is_stopping ? -ENOTCONN : error;
}

static int acquire(struct lock_call *lock)
{
    int error = set_lock(lock, false);
    if (error != -EAGAIN && error != -EACCES)
        return error;
    if (lock->may_wait)
        return wait_for_lock(lock);
    return contents_await_close(lock->call.handle->contents) ? set_lock(lock, false) : error;
}

/* The next holder must find what was written, through a mapping too. */
static int publish(struct handle *handle)
{
    if (!handle_is_writable(handle))
        return 0;
    page_cache_drop_now(&handle->contents->page_cache, 0, FILE_END);
    struct descriptor *descriptor = handle_opened(handle).descriptor;
    bool must_flush = handle->has_written && !descriptor->traits->flush_uploads;
    descriptor_put(descriptor);
    return must_flush ? handle_flush(handle) : 0;
}

static int find_descriptor(struct lock_call *lock)
{
    struct handle *handle = lock->call.handle;
    int error = attach_any_version(lock->call.ops->checker, handle);
    lock->is_detached = backing_is_gone(error) && handle_reads_snapshot(handle);
    return lock->is_detached ? 0 : error;
}

static int run_lock(struct call *call)
{
    struct lock_call *lock = (struct lock_call *)call;
    int error = lock->unlocks && !lock->flock_operation ? 0 : find_descriptor(lock);
    if (error)
        return error;
    /* A write lock that becomes a read lock lets others in too. */
    bool shares =
        lock->flock_operation ? lock->flock_operation == LOCK_SH : lock->range.l_type == F_RDLCK;
    int flush_error = lock->unlocks || shares ? publish(call->handle) : 0;
    error = lock->unlocks ? set_lock(lock, false) : acquire(lock);
    if (error == CALL_CONTINUES && flush_error)
        return flush_error;
    if (error == CALL_CONTINUES)
        call_park(call, &lock->request.header);
    if (!error && !lock->unlocks)
        node_check_for_lock(call->ops->checker, call->node);
    return error ? error : flush_error;
}

static int run_getlk(struct call *call)
{
    struct lock_call *lock = (struct lock_call *)call;
    struct flock held = lock->range;

    int error = find_descriptor(lock);
    if (lock->is_detached)
        held.l_type = F_UNLCK;
    else if (!error)
        error = range_lock_test(call->handle, lock->owner_id, &held);
    if (!error && held.l_type != F_UNLCK && contents_await_close(call->handle->contents)) {
        held = lock->range;
        error = range_lock_test(call->handle, lock->owner_id, &held);
    }
    if (contents_has_lost_lock(call->handle->contents))
        held = (struct flock){.l_type = F_WRLCK};
    if (!error)
        fuse_reply_lock(call_take(call), &held);
    return error;
}

static struct lock_call *prepare(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct lock_call *lock = call_create(request, id, info, CALL_LOCK, sizeof(*lock));
    if (!lock)
        return NULL;
    lock->owner_id = info->lock_owner;
    memcpy(&lock->request, kernel_raw_request(), sizeof(lock->request));
    /* This call fails, so the program learns that its lock is gone. */
    if (lock->call.handle->recovery == RECOVERY_LOST)
        handle_set_lock_owner(lock->call.handle, false);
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
