#include <errno.h>
#include <fcntl.h>
#include <string.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/handle.h"
#include "fs/hook.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/sync.h"

/* How long a request may have waited in the kernel before we read it. */
#define QUEUED_NS (100 * MILLISECOND_NS)

struct write_call {
    struct call call;
    struct write write;
    char *payload; /* NULL if the data is still in its request */
    int flags;
    bool is_writeback; /* of a shared mapping */
    bool is_misplaced; /* an append that did not land where the kernel thinks */
    bool grows;
    int error;
};

struct allocate_call {
    struct call call;
    int mode;
    uint64_t offset, length;
};

static mode_t privilege_bits(const struct call *call)
{
    tree_lock(&call->fs->tree);
    mode_t bits = call->node->status.stat.st_mode & (S_ISUID | S_ISGID);
    tree_unlock(&call->fs->tree);
    return bits;
}

static int open_writer(struct handle *handle, bool appends, struct descriptor **writer)
{
    return appends ? handle_open(handle, &handle->appender, O_WRONLY | O_APPEND, writer)
                   : handle_open(handle, &handle->writer, O_WRONLY, writer);
}

/* The kernel sends the writes that extend one file one at a time. */
static void begin_growing(struct write_call *pending)
{
    struct contents *contents = pending->call.node->contents;
    uint64_t size = file_size(contents->file);
    pending->grows = pending->write.appends || pending->write.offset + pending->write.size > size;
    if (!pending->grows)
        return;
    tree_lock(&contents->fs->tree);
    contents->kernel.is_growing = true;
    contents->kernel.size_before_growing = size;
    tree_unlock(&contents->fs->tree);
}

/* As the caller, since the kernel leaves it to us to clear setuid bits on a direct write. */
static void write_as_caller(struct write_call *pending)
{
    struct call *call = &pending->call;
    struct write *write = &pending->write;
    struct own_change change;
    struct hook hook = {
        .op = {.kind = CREMA_OP_WRITE,
               .offset = write->offset,
               .size = write->size,
               .data = write->data,
               .flags = (write->appends ? CREMA_WRITE_APPEND : 0) |
                        (pending->is_writeback ? CREMA_WRITE_MAPPED : 0)},
        .place.node = call->node,
    };

    own_change_begin(call->fs, &change, call->node, CHANGE_DATA);
    write->error = hook_begin(call, &hook);
    begin_growing(pending);
    mode_t bits = privilege_bits(call);
    if (!write->error)
        write->error = caller_assume(&call->caller, bits & S_ISGID);
    if (!write->error)
        file_write(call->node->contents->file, write);
    caller_leave();
    hook.op.offset = write->offset;
    hook.op.size = write->written_bytes;
    hook_end(&hook, write->error);
    own_change_end(call->fs, &change);
    call->handle->has_written = true;
    if (bits)
        notify_drop_attributes(call->fs, call->node);
}

static int reply_written(struct call *call)
{
    const struct write_call *pending = (struct write_call *)call;
    if (pending->grows) {
        tree_lock(&call->fs->tree);
        call->node->contents->kernel.is_growing = false;
        tree_unlock(&call->fs->tree);
    }
    if (!pending->error)
        fuse_reply_write(call_take(call), pending->write.written_bytes);
    return pending->error;
}

/* Not every kernel drops the pages that it read while a direct write was under way. */
static int drop_kernel_copy(struct call *call)
{
    const struct write_call *pending = (struct write_call *)call;
    const struct write *write = &pending->write;
    if (pending->is_misplaced)
        notify_drop_pages_now(call->node->contents);
    else
        notify_drop_range_now(call->node->contents, write->offset, write->offset + write->size);
    return reply_written(call);
}

static int run_write(struct call *call)
{
    struct write_call *pending = (struct write_call *)call;
    struct contents *contents = call->node->contents;
    struct write *write = &pending->write;
    uint64_t asked_offset = write->offset;
    struct descriptor *writer;

    int error = open_writer(call->handle, write->appends, &writer);
    if (!error) {
        write->fd = writer->fd;
        write_as_caller(pending);
    }
    payload_free(&call->fs->payloads, pending->payload);
    if (error)
        return error;
    /* The kernel ignores a short count on writeback, and syncs by itself on a cached handle. */
    if (write->written_bytes == 0 || pending->is_writeback)
        pending->error = write->error;
    else if (pending->flags & O_DSYNC && !call->handle->is_cached)
        pending->error = sync_file(contents, writer->fd, (pending->flags & O_SYNC) != O_SYNC);
    descriptor_put(writer);

    pending->is_misplaced = write->offset != asked_offset;
    if (pending->is_writeback || !contents->kernel.has_pages)
        return reply_written(call);
    if (call->handle->is_cached) {
        /* The writer may hold a page's lock until we reply, so this cannot be waited for. */
        if (pending->is_misplaced || notify_was_sent_since(contents, call->started_ns - QUEUED_NS))
            notify_drop_pages(contents);
        return reply_written(call);
    }
    call_submit_waiting(call, drop_kernel_copy);
    return CALL_CONTINUES;
}

static int run_write_then_relay(struct call *call)
{
    struct fs *fs = call->fs;
    call_run_here(call, run_write);
    relay_writes(fs);
    return CALL_CONTINUES;
}

static void hand_over(struct write_call *pending)
{
    struct call *call = &pending->call;
    struct write *write = &pending->write;

    write->data = pending->payload = payload_copy(&call->fs->payloads, write->data, write->size);
    if (!pending->payload)
        call_finish(call, -ENOMEM);
    else
        call_submit(call, write->size < LARGE_WRITE_BYTES ? run_write : run_write_then_relay);
}

void op_write(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, off_t offset,
              struct fuse_file_info *info)
{
    if (size == 0 || size > MAX_REQUEST_BYTES) { /* the kernel sends neither */
        fuse_reply_err(request, EINVAL);
        return;
    }
    struct write_call *pending = call_create(request, id, info, CALL_CHANGE, sizeof(*pending));
    if (!pending)
        return;
    pending->flags = info->flags;
    pending->is_writeback = info->writepage;
    pending->write = (struct write){
        .data = data,
        .size = size,
        .offset = offset,
        .appends = info->flags & O_APPEND && !info->writepage,
    };
    if (relay_is_this_thread())
        call_run_here(&pending->call, run_write);
    else
        hand_over(pending);
}

static int run_fallocate(struct call *call)
{
    struct allocate_call *allocate = (struct allocate_call *)call;
    struct descriptor *writer;
    struct own_change change;
    struct hook hook = {
        .op = {.kind = CREMA_OP_ALLOCATE,
               .offset = allocate->offset,
               .size = allocate->length,
               .flags = allocate->mode},
        .place.node = call->node,
    };

    int error = open_writer(call->handle, call->handle->flags & O_APPEND, &writer);
    if (error)
        return error;
    own_change_begin(call->fs, &change, call->node, CHANGE_DATA);
    error = hook_begin_as_caller(call, &hook);
    if (!error)
        error = file_allocate(call->node->contents->file, writer->fd, allocate->mode,
                              allocate->offset, allocate->length);
    hook_end_as_caller(&hook, error);
    own_change_end(call->fs, &change);
    call->handle->has_written = true;
    descriptor_put(writer);
    return error;
}

void op_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                  struct fuse_file_info *info)
{
    struct allocate_call *allocate = call_create(request, id, info, CALL_CHANGE, sizeof(*allocate));
    if (!allocate)
        return;
    allocate->mode = mode;
    allocate->offset = offset;
    allocate->length = length;
    call_submit(&allocate->call, run_fallocate);
}
