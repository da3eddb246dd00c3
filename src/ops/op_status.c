/* stat, statfs, and the changes of owner, mode, size and times. */
#include <errno.h>

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/attach.h"
#include "check/change.h"
#include "check/check.h"
#include "kernel/control_entry.h"
#include "kernel/reply.h"
#include "open/closing.h"
#include "ops/call.h"

/* Keeps the kernel from asking again at each step of a path while the backing hangs. */
#define FALL_BACK_LEASE_SECONDS 1.0

struct getattr_call {
    struct call call;
    bool is_statx;
};

struct setattr_call {
    struct call call;
    struct stat wanted;
    int fields;
    mode_t old_mode;
};

/* Without `status`, by the last one that is known. */
static struct description describe(struct call *call, const struct status *status)
{
    struct tree *tree = call->ops->tree;
    tree_lock(tree);
    struct description shown =
        describe_node(tree, call->node, status ? status : &call->node->status);
    tree_unlock(tree);
    return shown;
}

/* Every path starts at the top, the stats file's too, so its attributes must always come. */
static bool recall_top(struct call *call, fuse_req_t request, int error)
{
    (void)error;
    struct description shown = describe(call, NULL);
    shown.lease_seconds = FALL_BACK_LEASE_SECONDS;
    reply_status(request, &shown, ((struct getattr_call *)call)->is_statx);
    return true;
}

/*
 * An open file outlives its name, unless a crash has cost its descriptors. So does a working
 * directory, a FIFO or an O_PATH descriptor.
 */
static bool outlives_name(struct tree *tree, const struct node *node)
{
    tree_lock(tree);
    bool is_open =
        node->contents && node->open_count > contents_count_handles(node->contents).unrecovered;
    bool outlives = is_open || node->was_removed;
    tree_unlock(tree);
    return outlives;
}

/*
 * After each removal the kernel asks for the folder's attributes, in order to check the mode for
 * the next. The old times will do for that, and without a lease no stat ever gets them.
 */
static bool recall_for_removal(struct call *call)
{
    struct tree *tree = call->ops->tree;

    tree_lock(tree);
    bool may_recall = !call->node->checked_ns && call->node->status.traits->is_remote &&
                      node_has_fresh_mode(tree, call->node);
    tree_unlock(tree);
    if (!may_recall || !caller_is_removing(&call->caller))
        return false;
    struct description shown = describe(call, NULL);
    shown.lease_seconds = 0;
    reply_status(call_take(call), &shown, ((struct getattr_call *)call)->is_statx);
    return true;
}

static int run_getattr(struct call *call)
{
    struct tree *tree = call->ops->tree;
    struct node *node = call->node;
    struct status checked;

    if (recall_for_removal(call))
        return 0;
    tree_lock(tree);
    /* First, or the stat could see the mode that a recovery gives the file for a moment. */
    if (node->contents && contents_count_handles(node->contents).unrecovered)
        attach_all_below(call->ops->checker, node);
    struct status known = node->status;
    bool is_expired = freshness(tree, node, node->checked_ns) == EXPIRED;
    tree_unlock(tree);
    int error = is_expired ? node_check_or_recall(call->ops->checker, node, &checked) : 0;
    bool is_out_of_reach = backing_is_gone(error) || (error == -EACCES && node->open_count > 0);
    if (error && !(is_out_of_reach && outlives_name(tree, node)))
        return error;
    node_await_size(tree, node, false);
    struct description shown = describe(call, is_expired && !error ? &checked : &known);
    reply_status(call_take(call), &shown, ((struct getattr_call *)call)->is_statx);
    return 0;
}

void op_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct ops *ops = ops_of(request);
    bool is_statx = info && info->fh == STATX_HANDLE;
    struct description shown;

    if (is_control_id(id)) {
        control_getattr(request, id, is_statx);
        return;
    }
    tree_lock(ops->tree);
    struct node *node = tree_node(ops->tree, id);
    enum freshness age =
        node && !node->hides_growth ? freshness(ops->tree, node, node->checked_ns) : EXPIRED;
    bool is_own = id == ROOT_ID && control_entry_is_asking(ops->kernel, caller_of(request).thread);
    if (age != EXPIRED || is_own)
        shown = describe_node(ops->tree, node, &node->status);
    if (age == AGEING && !is_own)
        refresh_used_node(ops->upkeep, node);
    tree_unlock(ops->tree);

    count(ops->counters, age == EXPIRED ? COUNT_META_MISSES : COUNT_META_HITS, !is_own);
    if (age != EXPIRED || is_own) {
        reply_status(request, &shown, is_statx);
        return;
    }
    struct getattr_call *getattr = call_create(request, id, NULL, CALL_QUERY, sizeof(*getattr));
    if (!getattr)
        return;
    getattr->is_statx = is_statx;
    getattr->call.fall_back = id == ROOT_ID ? recall_top : NULL;
    call_submit(&getattr->call, run_getattr);
}

static int set_size(struct call *call, const struct resolved *resolved, uint64_t size)
{
    struct contents *contents = call->node->contents;
    struct file_change resize;

    file_begin_change(contents->file, &resize, size, FILE_END);
    int error = call->handle ? descriptor_truncate(resolved->shared, size)
                             : backing_set_size(resolved->fd, size);
    file_end_change(contents->file, &resize, size, error);
    if (call->handle && !handle_is_current(call->handle)) /* so it may have been another file */
        contents_discard(contents);
    return error;
}

/* Before a write or a truncation, the kernel clears setuid bits in the name of whoever writes. */
static int set_mode(struct call *call, int fd, mode_t mode)
{
    mode_t old_mode = ((struct setattr_call *)call)->old_mode & ALLPERMS;
    int error = backing_set_mode(fd, mode);
    bool only_clears = mode != old_mode && (mode | (old_mode & (S_ISUID | S_ISGID))) == old_mode;
    /* A server refuses that to all but the owner, and clears the bits itself at the write. */
    return error == -EPERM && only_clears ? 0 : error;
}

static struct crema_time time_to_set(int fields, int given, int now, struct timespec time)
{
    if (fields & now)
        return (struct crema_time){.nanoseconds = UTIME_NOW};
    return fields & given ? (struct crema_time){time.tv_sec, time.tv_nsec} : (struct crema_time){0};
}

static struct crema_op describe_setting(const struct stat *wanted, int fields)
{
    return (struct crema_op){
        .kind = CREMA_OP_ATTRIBUTES,
        .flags = (fields & FUSE_SET_ATTR_UID ? CREMA_SET_OWNER : 0) |
                 (fields & FUSE_SET_ATTR_GID ? CREMA_SET_GROUP : 0) |
                 (fields & FUSE_SET_ATTR_MODE ? CREMA_SET_MODE : 0) |
                 (fields & FUSE_SET_ATTR_SIZE ? CREMA_SET_SIZE : 0) |
                 (fields & FUSE_SET_ATTR_ATIME ? CREMA_SET_ATIME : 0) |
                 (fields & FUSE_SET_ATTR_MTIME ? CREMA_SET_MTIME : 0),
        .owner = wanted->st_uid,
        .group = wanted->st_gid,
        .mode = wanted->st_mode & ALLPERMS,
        .size = wanted->st_size,
        .atime = time_to_set(fields, FUSE_SET_ATTR_ATIME, FUSE_SET_ATTR_ATIME_NOW, wanted->st_atim),
        .mtime = time_to_set(fields, FUSE_SET_ATTR_MTIME, FUSE_SET_ATTR_MTIME_NOW, wanted->st_mtim),
    };
}

static struct timespec to_timespec(struct crema_time time, bool is_given)
{
    return (struct timespec){.tv_sec = time.seconds,
                             .tv_nsec = is_given ? time.nanoseconds : UTIME_OMIT};
}

static int apply_step(struct call *call, const struct resolved *resolved, const struct crema_op *op,
                      uint32_t flags)
{
    if (flags == CREMA_SET_MODE)
        return set_mode(call, resolved->fd, op->mode);
    if (flags == CREMA_SET_SIZE)
        return set_size(call, resolved, op->size);
    if (flags & (CREMA_SET_ATIME | CREMA_SET_MTIME))
        return backing_set_times(
            resolved->fd, (struct timespec[]){to_timespec(op->atime, flags & CREMA_SET_ATIME),
                                              to_timespec(op->mtime, flags & CREMA_SET_MTIME)});
    return backing_set_owner(resolved->fd, flags & CREMA_SET_OWNER ? op->owner : (uid_t)-1,
                             flags & CREMA_SET_GROUP ? op->group : (gid_t)-1);
}

/* Leaves in `op` the flags of what was done. */
static int apply(struct call *call, const struct resolved *resolved, struct crema_op *op)
{
    /* In this order, because chown clears mode bits and truncation sets a time. */
    static const uint32_t steps[] = {CREMA_SET_OWNER | CREMA_SET_GROUP, CREMA_SET_MODE,
                                     CREMA_SET_SIZE, CREMA_SET_ATIME | CREMA_SET_MTIME};
    uint32_t wanted = op->flags;

    /* chown(-1, -1) arrives with no field set, and still moves ctime. */
    int error = wanted ? 0 : apply_step(call, resolved, op, 0);
    op->flags = 0;
    for (size_t i = 0; i < COUNT_OF(steps) && !error; i++)
        if (wanted & steps[i] && !(error = apply_step(call, resolved, op, wanted & steps[i])))
            op->flags |= wanted & steps[i];
    return error;
}

/* Only ftruncate names a handle. fchmod does not, and must reach an open file without a name. */
static int resolve_for_change(struct setattr_call *setattr, struct resolved *resolved)
{
    struct call *call = &setattr->call;
    struct node *node = call->node;
    bool truncates = setattr->fields & FUSE_SET_ATTR_SIZE;

    tree_lock(call->ops->tree);
    setattr->old_mode = node->status.stat.st_mode;
    /* Made now, so that an open which races with the truncation finds it in progress. */
    struct contents *contents =
        truncates ? node_contents(call->ops->checker, node) : node->contents;
    const struct traits *traits = node->status.traits;
    unsigned flags =
        truncates ? resolve_flags_for_path(call->ops->resolver, node, call->caller.thread) : 0;
    int refusal = truncates && !call->handle
                      ? resolver_confirm_path(call->ops->resolver, node, call->caller.thread)
                      : 0;
    tree_unlock(call->ops->tree);
    if (refusal || (truncates && !contents))
        return refusal ? refusal : -ENOMEM;
    if (call->handle) {
        resolved->shared = handle_opened(call->handle).descriptor;
        resolved->fd = resolved->shared ? resolved->shared->fd : -EBADF;
        return resolved->shared ? 0 : -EBADF;
    }
    /* s3fs's upload at the close would undo the change. */
    bool was_closed = contents && traits->is_remote && contents_await_close(contents);
    int error = resolve(call->ops->resolver, node, flags, resolved, NULL);
    /*
     * It also loses a change that meets its release, which goes on after close() has returned. On
     * the bare mount the kernel's own stat comes between the two.
     */
    if (!error && was_closed && traits->flush_uploads)
        backing_stat(call->ops->backing, resolved->fd, &(struct status){0});
    return error;
}

static int run_setattr(struct call *call)
{
    struct setattr_call *setattr = (struct setattr_call *)call;
    struct change change = {.op = describe_setting(&setattr->wanted, setattr->fields),
                            .place.node = call->node};
    struct resolved resolved;
    struct status status;

    int error = resolve_for_change(setattr, &resolved);
    if (error)
        return error;
    error = change_begin(call->ops->checker, &change, &call->caller);
    if (!error)
        error = apply(call, &resolved, &change.op);
    change_end(&change, error);
    /* NFS sends nothing for a truncation to the size that it believes the file has. */
    if (!error && change.op.flags & ~CREMA_SET_SIZE)
        error = node_stat_after_change(call->ops->checker, call->node, resolved.fd, &status);
    else if (!error)
        error = backing_stat(call->ops->backing, resolved.fd, &status);
    resolved_release(&resolved);
    if (error)
        return resolver_note_error(call->ops->resolver, call->node, error);
    node_observe(call->ops->checker, call->node, &status);
    node_await_size(call->ops->tree, call->node, false);
    struct description shown = describe(call, &status);
    reply_status(call_take(call), &shown, false);
    return 0;
}

void op_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int fields,
                struct fuse_file_info *info)
{
    struct setattr_call *setattr = call_create(request, id, info, CALL_CHANGE, sizeof(*setattr));
    if (!setattr)
        return;
    setattr->wanted = *wanted;
    setattr->fields = fields;
    call_submit(&setattr->call, run_setattr);
}

static int run_statfs(struct call *call)
{
    struct resolver *resolver = call->ops->resolver;
    struct resolved resolved;
    struct statvfs space;

    int error = resolve(resolver, call->node, 0, &resolved, NULL);
    if (backing_is_gone(error))
        error = resolve(resolver, call->ops->tree->root, 0, &resolved, NULL);
    if (error)
        return error;
    error = backing_get_space(resolved.fd, &space);
    resolved_release(&resolved);
    fuse_req_t request = error ? NULL : call_take(call);
    if (request)
        fuse_reply_statfs(request, &space);
    return error;
}

void op_statfs(fuse_req_t request, fuse_ino_t id)
{
    struct call *call = call_create(request, is_control_id(id) ? FUSE_ROOT_ID : id, NULL,
                                    CALL_QUERY, sizeof(*call));
    if (call)
        call_submit(call, run_statfs);
}
