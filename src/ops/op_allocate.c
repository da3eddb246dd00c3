/* fallocate. A hole is tracked as a write of zeros, so that a mapping's writeback cannot fill it.
 */
#include <errno.h>

#include "check/change.h"
#include "kernel/writeback.h"
#include "ops/call.h"

#define ZEROING_MODES (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)

struct allocate_call {
    struct call call;
    struct change change;
    struct tracked_write hole; /* of size 0 if the call zeroes nothing */
};

static int allocate_through(struct handle *handle, const struct crema_op *op,
                            const struct tracked_write *hole)
{
    struct descriptor *descriptor = handle_opened(handle).descriptor;
    struct file *file = handle->contents->file;
    struct file_change resize;

    file_begin_change(file, &resize, hole->offset, hole->offset + hole->size);
    int error = descriptor_allocate(descriptor, (int)op->flags, op->offset, op->size);
    file_end_change(file, &resize, op->flags & FALLOC_FL_KEEP_SIZE ? 0 : op->offset + op->size,
                    error);
    if (!handle_is_current(handle)) /* so it may have been another file */
        contents_discard(handle->contents);
    descriptor_put(descriptor);
    handle->has_written = true;
    return error;
}

static int run_fallocate(struct call *call)
{
    struct allocate_call *allocate = (struct allocate_call *)call;
    struct page_cache *kernel_copy = &call->handle->contents->page_cache;
    struct tracked_write *hole = &allocate->hole;

    writeback_track(kernel_copy, hole, false);
    writeback_take_turn(kernel_copy, hole);
    int error = change_begin(call->ops->checker, &allocate->change, &call->caller);
    if (!error)
        error = allocate_through(call->handle, &allocate->change.op, hole);
    change_end(&allocate->change, error);
    writeback_note_stored(kernel_copy, hole, hole->offset, error ? 0 : hole->size);
    if (hole->size > 0 && kernel_copy->may_be_dirty) {
        page_cache_drop_now(kernel_copy, hole->offset, hole->offset + hole->size);
        writeback_await_earlier(kernel_copy, hole);
    }
    writeback_untrack(kernel_copy, hole);
    return error;
}

void op_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                  struct fuse_file_info *info)
{
    if (mode & ~(FALLOC_FL_KEEP_SIZE | ZEROING_MODES)) {
        fuse_reply_err(request, EOPNOTSUPP);
        return;
    }
    struct allocate_call *allocate = call_create(request, id, info, CALL_CHANGE, sizeof(*allocate));
    if (!allocate)
        return;
    allocate->change = (struct change){
        .op = {.kind = CREMA_OP_ALLOCATE, .offset = offset, .size = length, .flags = mode},
        .place.node = allocate->call.node};
    if (mode & ZEROING_MODES)
        allocate->hole = (struct tracked_write){.offset = offset, .size = length};
    (mode & ZEROING_MODES ? call_submit_waiting : call_submit)(&allocate->call, run_fallocate);
}
