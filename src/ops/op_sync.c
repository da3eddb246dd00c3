#include <errno.h>

#include "check/attach.h"
#include "check/check.h"
#include "check/load.h"
#include "open/range_lock.h"
#include "ops/call.h"

struct flush_call {
    struct call call;
    uint64_t lock_owner;
};

struct fsync_call {
    struct call call;
    bool data_only;
};

/* Learns our writes' time stamps now, before an outside change can pass for one of them. */
static void check_after_flush(struct call *call)
{
    struct descriptor *descriptor = handle_opened(call->handle).descriptor;
    const struct traits *traits = descriptor->traits;
    struct status status;

    tree_lock(call->ops->tree);
    /* On an object store, or a FUSE backing that may be one, the flush itself moves them. */
    bool are_known =
        call->node->checked_ns && !traits->flush_uploads && traits->identity != IDENTITY_BY_NUMBER;
    tree_unlock(call->ops->tree);
    if (!are_known && traits->caches_names &&
        node_stat_after_change(call->ops->checker, call->node, descriptor->fd, &status) == 0)
        node_observe(call->ops->checker, call->node, &status);
    else if (!are_known)
        node_check(call->ops->checker, call->node, &status);
    descriptor_put(descriptor);
}

static int run_flush(struct call *call)
{
    uint64_t owner = ((struct flush_call *)call)->lock_owner;

    bool has_written = atomic_exchange(&call->handle->has_written, false);
    int error = handle_flush(call->handle);
    if (!error && has_written)
        check_after_flush(call);
    if (range_lock_is_owner(call->handle->contents, owner))
        range_lock_set(call->handle, owner, &(struct flock){.l_type = F_UNLCK}, false);
    call->handle->contents->closing_ns = clock_now_ns();
    return error;
}

void op_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct handle *handle = handle_get(ops_of(request)->files, info->fh);
    struct contents *contents = handle->contents;
    bool has_work =
        contents && (handle_is_writable(handle) || range_lock_is_owner(contents, info->lock_owner));
    handle->was_flushed = true;
    if (contents)
        contents->closing_ns = clock_now_ns();
    handle_put(handle);
    if (!has_work) {
        fuse_reply_err(request, 0);
        return;
    }
    struct flush_call *flush = call_create(request, id, info, CALL_QUERY, sizeof(*flush));
    if (!flush)
        return;
    flush->call.user = AS_CALLER_WITHOUT_GROUPS;
    flush->call.must_run = true;
    flush->lock_owner = info->lock_owner;
    call_submit(&flush->call, run_flush);
}

static int sync_directory(struct call *call, bool data_only)
{
    struct opened opened = handle_take_directory(call->handle);
    int error =
        opened.descriptor ? 0 : directory_open(call->ops->checker, call->node, false, &opened);
    if (error)
        return error == -ENOENT ? 0 : error; /* removed, so nothing is left to sync */
    error = descriptor_sync(opened.descriptor, data_only);
    descriptor_retire(opened.descriptor);
    return error;
}

static int run_fsync(struct call *call)
{
    bool data_only = ((struct fsync_call *)call)->data_only;
    if (!call->handle->contents)
        return sync_directory(call, data_only);
    int error = attach_if_deferred(call->ops->checker, call->handle);
    return error ? error : handle_sync(call->handle, data_only);
}

void op_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *info)
{
    if (is_control_id(id)) {
        fuse_reply_err(request, 0);
        return;
    }
    struct fsync_call *fsync = call_create(request, id, info, CALL_QUERY, sizeof(*fsync));
    if (!fsync)
        return;
    fsync->data_only = data_only;
    call_submit(&fsync->call, run_fsync);
}
