#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/control.h"
#include "fs/lock.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/pin.h"
#include "fs/sync.h"

struct flush_call {
    struct call call;
    uint64_t lock_owner;
};

struct fsync_call {
    struct call call;
    bool data_only;
};

static int discard_on_error(struct contents *contents, int error)
{
    if (error && contents) {
        file_discard(contents->file);
        notify_drop_pages(contents);
    }
    return error;
}

int sync_file(struct contents *contents, int fd, bool data_only)
{
    return discard_on_error(contents, or_errno(data_only ? fdatasync(fd) : fsync(fd)));
}

int sync_flush(struct handle *handle)
{
    struct tree *tree = &handle->fs->tree;
    tree_lock(tree);
    struct descriptor *writers[] = {descriptor_get(handle->writer),
                                    descriptor_get(handle->appender)};
    tree_unlock(tree);

    int error = 0;
    for (size_t i = 0; i < COUNT_OF(writers); i++) {
        int result = writers[i] ? descriptor_flush(writers[i]) : 0;
        error = error ? error : result;
        descriptor_put(writers[i]);
    }
    return discard_on_error(handle->node->contents, error);
}

static int run_flush(struct call *call)
{
    struct status status;
    bool has_written = atomic_exchange(&call->handle->has_written, false);
    int error = sync_flush(call->handle);
    /* Learns our writes' time stamps now, before an outside change can pass for one of them. */
    if (!error && has_written)
        node_check(call->fs, call->node, &status);
    locks_release_owner(call->node->contents, ((struct flush_call *)call)->lock_owner);
    return error;
}

void op_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct handle *handle = handle_get(fs_of(request), info);
    bool has_work = handle->node && (handle_is_writable(handle) ||
                                     locks_has_owner(handle->node->contents, info->lock_owner));
    handle_put(handle);
    if (!has_work) {
        fuse_reply_err(request, 0);
        return;
    }
    struct flush_call *flush = call_create(request, id, info, CALL_QUERY, sizeof(*flush));
    if (!flush)
        return;
    flush->lock_owner = info->lock_owner;
    call_submit(&flush->call, run_flush);
}

static int sync_directory(struct call *call, bool data_only)
{
    struct pin pin;
    int fd = pin_node(call->fs, call->node, &pin, NULL);
    if (fd < 0)
        return fd == -ENOENT ? 0 : fd; /* removed, so nothing is left to sync */
    fd = fd_reopen(pin.fd, O_RDONLY | O_DIRECTORY);
    pin_release(&pin);
    if (fd < 0)
        return fd;
    int error = sync_file(NULL, fd, data_only);
    close(fd);
    return error;
}

static int run_fsync(struct call *call)
{
    bool data_only = ((struct fsync_call *)call)->data_only;

    tree_lock(&call->fs->tree);
    struct contents *contents = call->node->contents;
    struct descriptor *descriptor = descriptor_get(handle_any_writer(call->handle));
    tree_unlock(&call->fs->tree);
    if (!contents)
        return sync_directory(call, data_only);
    int error = descriptor ? 0 : contents_open_reader(contents, &descriptor);
    if (error)
        return error;
    error = sync_file(contents, descriptor->fd, data_only);
    descriptor_put(descriptor);
    return error;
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
