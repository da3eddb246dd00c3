#include <errno.h>

#include "check/change.h"
#include "kernel/notify.h"
#include "ops/call.h"

/* How long a request may have waited in the kernel before we read it. */
#define QUEUED_NS (100 * MILLISECOND_NS)

struct write_call {
    struct call call;
    struct write write;
    int sync_flags;    /* that this write has and its descriptor lacks */
    bool is_writeback; /* of a shared mapping */
    bool is_misplaced; /* an append that did not land where the kernel thinks */
    bool extends;
    int error;
};

struct allocate_call {
    struct call call;
    int mode;
    uint64_t offset, length;
};

/* The kernel sends the writes that extend one file one at a time. Returns the file's mode. */
static mode_t begin_extending(struct write_call *pending)
{
    struct node *node = pending->call.node;
    uint64_t size = file_size(node->contents->file);
    pending->extends = pending->write.appends || pending->write.offset + pending->write.size > size;
    tree_lock(pending->call.ops->tree);
    if (pending->extends) {
        node->is_extending = true;
        node->size_before_extending = size;
    }
    mode_t mode = node->status.stat.st_mode;
    tree_unlock(pending->call.ops->tree);
    return mode;
}

/*
 * As the caller, so the backing clears setuid bits, which the kernel leaves to us on a direct
 * write.
 */
static void write_through(struct write_call *pending)
{
    struct call *call = &pending->call;
    struct write *write = &pending->write;
    struct change change = {
        .op = {.kind = CREMA_OP_WRITE,
               .offset = write->offset,
               .size = write->size,
               .data = write->data,
               .flags = (write->appends ? CREMA_WRITE_APPEND : 0) |
                        (pending->is_writeback ? CREMA_WRITE_MAPPED : 0)},
        .place.node = call->node,
    };

    write->error = change_begin(call->checker, &change, &call->caller);
    mode_t mode = begin_extending(pending);
    if (!write->error)
        file_write(call->node->contents->file, write);
    change.op.offset = write->offset;
    change.op.size = write->written_bytes;
    change_end(&change, write->error);
    call->handle->has_written = true;
    if (mode & (S_ISUID | S_ISGID))
        notify_drop_attributes(call->ops->kernel, call->node);
}

static int reply_written(struct call *call)
{
    const struct write_call *pending = (struct write_call *)call;
    if (pending->extends) {
        tree_lock(call->ops->tree);
        call->node->is_extending = false;
        tree_unlock(call->ops->tree);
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
    page_cache_drop_now(&call->node->contents->page_cache,
                        pending->is_misplaced ? 0 : write->offset,
                        pending->is_misplaced ? FILE_END : write->offset + write->size);
    return reply_written(call);
}

static int run_write(struct call *call)
{
    struct write_call *pending = (struct write_call *)call;
    struct page_cache *kernel_copy = &call->node->contents->page_cache;
    struct write *write = &pending->write;
    uint64_t asked_offset = write->offset;

    int error =
        handle_writer(call->handle, write->appends, pending->is_writeback, &write->descriptor);
    if (!error) {
        write_through(pending);
        descriptor_put(write->descriptor);
    }
    payload_free(&call->ops->payloads, call->payload);
    call->payload = NULL;
    if (error)
        return error;
    /* The kernel ignores a short count on writeback, and syncs by itself on a cached handle. */
    if (write->written_bytes == 0 || pending->is_writeback)
        pending->error = write->error;
    else if (pending->sync_flags && !call->handle->is_cached)
        pending->error = handle_sync(call->handle, pending->sync_flags == O_DSYNC);

    pending->is_misplaced = write->offset != asked_offset;
    if (pending->is_writeback || !kernel_copy->has_pages)
        return reply_written(call);
    if (call->handle->is_cached) {
        kernel_copy->given_bytes += write->written_bytes;
        /* The writer may hold a page's lock until we reply, so this cannot be waited for. */
        if (pending->is_misplaced ||
            page_cache_was_dropped_since(kernel_copy, call->started_ns - QUEUED_NS))
            page_cache_drop(kernel_copy);
        return reply_written(call);
    }
    call_submit_waiting(call, drop_kernel_copy);
    return CALL_CONTINUES;
}

static int run_write_then_serve(struct call *call)
{
    struct ops *ops = call->ops;
    call_run_here(call, run_write);
    inline_writer_serve(&ops->inline_writers, &ops->payloads);
    return CALL_CONTINUES;
}

static void hand_over(struct write_call *pending)
{
    struct call *call = &pending->call;
    struct write *write = &pending->write;

    write->data = call->payload = payload_copy(&call->ops->payloads, write->data, write->size);
    if (!call->payload)
        call_finish(call, -ENOMEM);
    else
        call_submit(call, write->size < LARGE_WRITE_BYTES ? run_write : run_write_then_serve);
}

/* The groups decide only whether a write clears the setgid bit. */
static enum call_user user_for_write(const struct call *call)
{
    if (call->caller.uid == 0)
        return AS_CALLER_WITHOUT_GROUPS;
    tree_lock(call->ops->tree);
    bool is_setgid = call->node->status.stat.st_mode & S_ISGID;
    tree_unlock(call->ops->tree);
    return is_setgid ? AS_CALLER : AS_CALLER_WITHOUT_GROUPS;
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
    pending->call.user = user_for_write(&pending->call);
    pending->sync_flags = info->flags & O_SYNC & ~pending->call.handle->flags;
    pending->is_writeback = info->writepage;
    pending->write = (struct write){
        .reader = &pending->call.handle->reader,
        .data = data,
        .size = size,
        .offset = offset,
        .appends = info->flags & O_APPEND && !info->writepage,
    };
    if (inline_writer_is_this_thread())
        call_run_here(&pending->call, run_write);
    else
        hand_over(pending);
}

static int allocate_through(const struct allocate_call *allocate, struct handle *handle)
{
    struct descriptor *descriptor = handle_opened(handle).descriptor;
    struct file *file = handle->contents->file;
    bool zeroes = allocate->mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE);
    uint64_t end = allocate->offset + allocate->length;
    struct file_change resize;

    file_begin_resize(file, &resize, zeroes ? allocate->offset : 0, zeroes ? end : 0);
    int error = descriptor_allocate(descriptor, allocate->mode, allocate->offset, allocate->length);
    file_end_resize(file, &resize, allocate->mode & FALLOC_FL_KEEP_SIZE ? 0 : end, error);
    if (!handle_is_current(handle)) /* so it may have been another file */
        contents_discard(handle->contents);
    descriptor_put(descriptor);
    handle->has_written = true;
    return error;
}

static int run_fallocate(struct call *call)
{
    struct allocate_call *allocate = (struct allocate_call *)call;
    struct change change = {
        .op = {.kind = CREMA_OP_ALLOCATE,
               .offset = allocate->offset,
               .size = allocate->length,
               .flags = allocate->mode},
        .place.node = call->node,
    };

    if (allocate->mode & ~(FALLOC_FL_KEEP_SIZE | FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE))
        return -EOPNOTSUPP;
    int error = change_begin(call->checker, &change, &call->caller);
    if (!error)
        error = allocate_through(allocate, call->handle);
    change_end(&change, error);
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
