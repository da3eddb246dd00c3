#include <errno.h>
#include <fcntl.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/contents.h"
#include "fs/control.h"
#include "fs/handle.h"
#include "fs/hook.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/pin.h"
#include "fs/reply.h"

/* Keeps the kernel from asking again at each step of a path while the backing hangs. */
#define FALL_BACK_LEASE_SECONDS 1.0

struct setattr_call {
    struct call call;
    struct stat wanted;
    int fields;
};

/* Every path starts at the top, the stats file's too, so its attributes must always come. */
static bool recall_top(struct call *call, fuse_req_t request)
{
    struct stat stat;
    tree_lock(&call->fs->tree);
    describe_node(call->fs, call->node, &call->node->status, &stat);
    tree_unlock(&call->fs->tree);
    fuse_reply_attr(request, &stat, FALL_BACK_LEASE_SECONDS);
    return true;
}

static int run_getattr(struct call *call)
{
    struct fs *fs = call->fs;
    struct status status;
    int error = node_check_or_recall(fs, call->node, &status);

    /* A working directory, a FIFO or an O_PATH descriptor outlives its name without a handle. */
    tree_lock(&fs->tree);
    if ((error == -ENOENT || error == -ESTALE) && call->node->was_removed) {
        status = call->node->status;
        error = 0;
    }
    tree_unlock(&fs->tree);
    if (!error)
        reply_attributes(fs, call_take(call), call->node, &status);
    return error;
}

void op_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct fs *fs = fs_of(request);
    struct stat stat;
    double seconds = 0;
    (void)info;

    if (is_control_id(id)) {
        control_getattr(request, id);
        return;
    }
    tree_lock(&fs->tree);
    struct node *node = tree_node(&fs->tree, id);
    enum freshness age = node ? freshness(fs, node, node->checked_ns) : EXPIRED;
    if (age != EXPIRED)
        seconds = describe_node(fs, node, &node->status, &stat);
    /* With no invalidation about, the kernel accepts this size. */
    if (age != EXPIRED && node->contents && !notify_is_pending(node->contents))
        file_forget_shrinking(node->contents->file);
    if (age == AGEING)
        node_refresh(fs, node);
    tree_unlock(&fs->tree);

    count(&fs->counters, age == EXPIRED ? COUNT_META_MISSES : COUNT_META_HITS, 1);
    if (age != EXPIRED) {
        fuse_reply_attr(request, &stat, seconds);
        return;
    }
    struct call *call = call_create(request, id, NULL, CALL_QUERY, sizeof(*call));
    if (!call)
        return;
    call->fall_back = id == FUSE_ROOT_ID ? recall_top : NULL;
    call_submit(call, run_getattr);
}

static int set_size(struct call *call, int pinned_fd, uint64_t size)
{
    struct fs *fs = call->fs;
    tree_lock(&fs->tree);
    struct file *file = call->node->contents ? call->node->contents->file : NULL;
    /* The handle may write to a file whose mode no longer allows opening it for that. */
    struct descriptor *writer =
        call->handle ? descriptor_get(handle_any_writer(call->handle)) : NULL;
    tree_unlock(&fs->tree);

    int fd = writer ? writer->fd : fd_reopen(pinned_fd, O_WRONLY);
    int error = fd < 0 ? fd : caller_assume(&call->caller, true);
    if (!error)
        error = file ? file_truncate(file, fd, size) : -EINVAL;
    caller_leave();
    if (writer)
        descriptor_put(writer);
    else if (fd >= 0 && close(fd) < 0 && !error)
        error = or_errno(-1);
    return error;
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

static int apply_step(struct call *call, int fd, const struct crema_op *op, uint32_t flags)
{
    if (flags == CREMA_SET_MODE)
        return or_errno(chmod(fd_path(fd).text, op->mode));
    if (flags == CREMA_SET_SIZE)
        return set_size(call, fd, op->size);
    if (flags & (CREMA_SET_ATIME | CREMA_SET_MTIME)) {
        struct timespec times[] = {to_timespec(op->atime, flags & CREMA_SET_ATIME),
                                   to_timespec(op->mtime, flags & CREMA_SET_MTIME)};
        return or_errno(utimensat(AT_FDCWD, fd_path(fd).text, times, 0));
    }
    return or_errno(fchownat(fd, "", flags & CREMA_SET_OWNER ? op->owner : (uid_t)-1,
                             flags & CREMA_SET_GROUP ? op->group : (gid_t)-1,
                             AT_EMPTY_PATH | AT_SYMLINK_NOFOLLOW));
}

/* Leaves in `op` the flags of what was done. */
static int apply(struct call *call, int fd, struct crema_op *op)
{
    /* In this order, because chown clears mode bits and truncation sets a time. */
    static const uint32_t steps[] = {CREMA_SET_OWNER | CREMA_SET_GROUP, CREMA_SET_MODE,
                                     CREMA_SET_SIZE, CREMA_SET_ATIME | CREMA_SET_MTIME};
    uint32_t wanted = op->flags;

    /* chown(-1, -1) arrives with no field set, and still moves ctime. */
    int error = wanted ? 0 : apply_step(call, fd, op, 0);
    op->flags = 0;
    for (size_t i = 0; i < COUNT_OF(steps) && !error; i++)
        if (wanted & steps[i] && !(error = apply_step(call, fd, op, wanted & steps[i])))
            op->flags |= wanted & steps[i];
    return error;
}

static int run_setattr(struct call *call)
{
    struct setattr_call *setattr = (struct setattr_call *)call;
    struct fs *fs = call->fs;
    struct hook hook = {.op = describe_setting(&setattr->wanted, setattr->fields),
                        .place.node = call->node};
    struct own_change change;
    struct status status;
    struct pin pin;

    /* So that an open which races with the truncation finds it in progress. */
    tree_lock(&fs->tree);
    bool lacks_memory = setattr->fields & FUSE_SET_ATTR_SIZE && !contents_of(fs, call->node);
    tree_unlock(&fs->tree);
    int error = lacks_memory ? -ENOMEM : pin_node(fs, call->node, &pin, NULL);
    if (error)
        return error;
    own_change_begin(fs, &change, call->node, CHANGE_METADATA);
    error = hook_begin(call, &hook);
    if (!error)
        error = apply(call, pin.fd, &hook.op);
    hook_end(&hook, error);
    own_change_end(fs, &change);
    if (!error)
        error = backing_stat(fs->backing, pin.fd, &status);
    pin_release(&pin);
    if (error)
        return error;
    node_observe(fs, call->node, &status);
    reply_attributes(fs, call_take(call), call->node, &status);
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
    struct statvfs space;
    struct pin pin;
    int error = pin_node(call->fs, call->node, &pin, NULL);
    if (error == -ENOENT)
        error = pin_node(call->fs, call->fs->tree.root, &pin, NULL);
    if (error)
        return error;
    error = or_errno(fstatvfs(pin.fd, &space));
    pin_release(&pin);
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
