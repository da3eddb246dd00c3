#include <errno.h>

#include "check/change.h"
#include "kernel/notify.h"
#include "kernel/writeback.h"
#include "open/watch.h"
#include "ops/call.h"

/* How long a request may have waited in the kernel before we read it. */
#define QUEUED_NS (100 * MILLISECOND_NS)

struct write_call {
    struct call call;
    struct write write;
    struct tracked_write tracked;
    int sync_flags;    /* that this write has and its descriptor lacks */
    bool is_in_kernel; /* it went through the kernel's cache */
    bool is_misplaced; /* an append that did not land where the kernel thinks */
    bool extends;
    int error;
};

/* The kernel sends the writes that extend one file one at a time. Returns the file's mode. */
static mode_t begin_extending(struct write_call *pending)
{
    struct node *node = pending->call.node;
    uint64_t size = file_size(node->contents->file);
    pending->extends = pending->write.appends || pending->write.offset + pending->write.size > size;
    tree_lock(pending->call.ops->tree);
    if (pending->extends) {
        node_limit_size(node, size);
        node->is_extending = true;
    }
    mode_t mode = node->status.stat.st_mode;
    tree_unlock(pending->call.ops->tree);
    return mode;
}

/* As the caller, so that the backing clears setuid bits: on a direct write the kernel does not. */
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
                        (pending->tracked.is_writeback ? CREMA_WRITE_MAPPED : 0)},
        .place.node = call->node,
    };

    write->error = change_begin(call->ops->checker, &change, &call->caller);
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

static void reply_written(struct write_call *pending)
{
    struct call *call = &pending->call;
    if (pending->extends) {
        tree_lock(call->ops->tree);
        call->node->is_extending = false;
        tree_unlock(call->ops->tree);
    }
    if (!pending->error)
        fuse_reply_write(call_take(call), pending->write.written_bytes);
}

static void untrack(struct call *call)
{
    writeback_untrack(&call->node->contents->page_cache, &((struct write_call *)call)->tracked);
}

/*
 * The kernel may have read the old bytes while the write was under way. A write through its cache
 * holds a page's lock until the reply, so there the drop has to come second.
 */
static int drop_kernel_copy(struct call *call)
{
    struct write_call *pending = (struct write_call *)call;
    struct page_cache *kernel_copy = &call->node->contents->page_cache;
    const struct write *write = &pending->write;
    /* After outside growth, the size that this write tells would show the old last page's zeros. */
    bool drops_all =
        pending->is_misplaced || (pending->extends && page_cache_is_stale(kernel_copy));

    if (pending->is_in_kernel)
        reply_written(pending);
    page_cache_drop_now(kernel_copy, drops_all ? 0 : write->offset,
                        drops_all ? FILE_END : write->offset + write->size);
    writeback_await_earlier(kernel_copy, &pending->tracked);
    if (!pending->is_in_kernel)
        reply_written(pending);
    return pending->error;
}

static bool needs_drop(struct write_call *pending)
{
    struct page_cache *kernel_copy = &pending->call.node->contents->page_cache;

    if (pending->tracked.is_writeback || !kernel_copy->has_pages ||
        (pending->is_in_kernel && pending->error))
        return false;
    return !pending->is_in_kernel || writeback_may_undo(kernel_copy, &pending->tracked) ||
           page_cache_was_dropped_since(kernel_copy, pending->call.started_ns - QUEUED_NS);
}

static int run_write(struct call *call)
{
    struct write_call *pending = (struct write_call *)call;
    struct page_cache *kernel_copy = &call->node->contents->page_cache;
    struct write *write = &pending->write;
    bool is_writeback = pending->tracked.is_writeback;

    writeback_take_turn(kernel_copy, &pending->tracked);
    write->error = handle_writer(call->handle, write->appends, is_writeback, &write->descriptor);
    if (!write->error) {
        write_through(pending);
        descriptor_put(write->descriptor);
    }
    pending->is_misplaced = write->offset != pending->tracked.offset;
    writeback_note_stored(kernel_copy, &pending->tracked, write->offset, write->written_bytes);
    /* The kernel ignores a short count on writeback, and syncs by itself on a cached handle. */
    if (write->written_bytes == 0 || is_writeback)
        pending->error = write->error;
    else if (pending->sync_flags && !call->handle->is_cached)
        pending->error = handle_sync(call->handle, pending->sync_flags == O_DSYNC);
    if (is_writeback && pending->error)
        kernel_copy->has_lost_writeback = true;
    if (pending->is_in_kernel && !is_writeback)
        watch_note_given(call->node->contents, write->written_bytes);
    if (!needs_drop(pending)) {
        reply_written(pending);
        return pending->error;
    }
    if (!call->payload) /* the data is in this thread's buffer */
        return drop_kernel_copy(call);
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

static void start_write(struct write_call *pending, const char *data)
{
    struct call *call = &pending->call;
    struct page_cache *kernel_copy = &call->node->contents->page_cache;
    size_t size = pending->write.size;

    /* A drop of the kernel's pages would keep the thread from its next write. */
    bool is_inline = inline_writer_is_this_thread() && !kernel_copy->has_pages;
    if (!is_inline && !(call->payload = payload_copy(&call->ops->payloads, data, size))) {
        call_finish(call, -ENOMEM);
        return;
    }
    pending->write.data = pending->tracked.data = is_inline ? (char *)data : call->payload;
    writeback_track(kernel_copy, &pending->tracked, pending->is_in_kernel);
    call->clean_up = untrack;
    if (is_inline) {
        inline_writer_take_request(call->ops->kernel);
        call_run_here(call, run_write);
    } else {
        call_submit(call, size < LARGE_WRITE_BYTES || kernel_copy->has_pages
                              ? run_write
                              : run_write_then_serve);
    }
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
    pending->is_in_kernel = pending->call.handle->is_cached && !(info->flags & O_DIRECT);
    pending->tracked = (struct tracked_write){offset, size, .is_writeback = info->writepage};
    pending->write = (struct write){
        .reader = &pending->call.handle->reader,
        .size = size,
        .offset = offset,
        .appends = info->flags & O_APPEND && !info->writepage,
    };
    start_write(pending, data);
}
