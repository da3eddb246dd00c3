#include <errno.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/control.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/reading.h"

struct read_call {
    struct call call;
    bool for_kernel_cache, holds_invalidations;
    struct read read;
};

struct seek_call {
    struct call call;
    off_t offset;
    int whence;
};

static void reply_pages(fuse_req_t request, const struct read *read)
{
    struct iovec parts[MAX_REQUEST_PAGES];
    int count = read_parts(read, parts);
    if (count == 1) /* which libfuse sends without allocating */
        fuse_reply_buf(request, parts[0].iov_base, parts[0].iov_len);
    else
        fuse_reply_iov(request, parts, count);
}

/*
 * A short reply tells the kernel's cache that the file has shrunk, unless an invalidation has come
 * since the request: then it keeps its old size, and pads with zeros. It retries after an error.
 */
static void reply_new_end(fuse_req_t request, struct contents *contents, const struct read *read)
{
    if (notify_hold(contents)) {
        fuse_reply_err(request, EIO);
    } else {
        if (read->length > 0 || read->offset == 0)
            file_forget_shrinking(contents->file);
        reply_pages(request, read);
    }
    notify_let_go(contents);
}

/* Accepts a NULL request. */
static void reply_read(fuse_req_t request, struct contents *contents, const struct read *read,
                       bool for_kernel_cache)
{
    if (!request)
        return;
    reading_note_reply(contents, read, for_kernel_cache);
    if (for_kernel_cache && read->length < read->size && file_has_shrunk(contents->file))
        reply_new_end(request, contents, read);
    else
        reply_pages(request, read);
}

/* Returns CALL_CONTINUES, for the convenience of run_read. */
static int finish_read(struct read_call *pending, int error)
{
    if (pending->holds_invalidations)
        notify_let_go(pending->call.node->contents);
    call_finish(&pending->call, error);
    return CALL_CONTINUES;
}

static int run_read(struct call *call)
{
    struct read_call *pending = (struct read_call *)call;
    struct contents *contents = call->node->contents;
    struct read *read = &pending->read;
    struct status status;

    int error = 0;
    if (read->wants_retry || page_freshness(contents) == EXPIRED) {
        /* What this check sets off would spoil our own reply. */
        if (pending->for_kernel_cache && !pending->holds_invalidations)
            notify_hold(contents);
        pending->holds_invalidations = pending->for_kernel_cache;
        error = node_check_or_recall(call->fs, call->node, &status);
    }
    if (error)
        return finish_read(pending, error);
    if (!read->wants_retry && read_lookup(read)) {
        reply_read(call_take(call), contents, read, pending->for_kernel_cache);
        read_release(read);
        return finish_read(pending, 0);
    }
    error = contents_open_reader(contents, &read->source);
    if (error)
        return finish_read(pending, error);
    read_fetch(read);
    return CALL_CONTINUES;
}

static void on_fetched(struct read *read)
{
    struct read_call *pending = container_of(read, struct read_call, read);
    struct call *call = &pending->call;
    bool retries = !read->error && read->wants_retry;

    if (!read->error && !retries)
        reply_read(call_take(call), call->node->contents, read, pending->for_kernel_cache);
    read_release(read);
    descriptor_put(read->source);
    if (retries)
        call_submit(call, run_read);
    else
        finish_read(pending, read->error);
}

static void defer(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info,
                  const struct read *read, bool is_fresh)
{
    struct read_call *pending = call_create(request, id, info, CALL_QUERY, sizeof(*pending));
    if (!pending)
        return;
    struct call *call = &pending->call;
    pending->for_kernel_cache = fills_kernel_cache(info);
    read_init(&pending->read, read->file, read->streams, read->offset, read->size);
    pending->read.done = on_fetched;

    tree_lock(&call->fs->tree);
    pending->read.source = is_fresh ? contents_reader(call->node->contents) : NULL;
    tree_unlock(&call->fs->tree);
    if (pending->read.source) {
        call_watch(call);
        read_fetch(&pending->read);
    } else {
        call_submit(call, run_read);
    }
}

static void read_file(fuse_req_t request, struct handle *handle, size_t size, off_t offset,
                      struct fuse_file_info *info)
{
    struct read read;
    bool is_fresh = reading_begin(&read, handle, info, offset, size);
    if (is_fresh && read_lookup(&read)) {
        reply_read(request, handle->node->contents, &read, fills_kernel_cache(info));
        read_release(&read);
    } else {
        defer(request, handle->node->id, info, &read, is_fresh);
    }
}

void op_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             struct fuse_file_info *info)
{
    struct handle *handle = handle_get(fs_of(request), info);
    if (is_control_id(id))
        control_read(request, handle, size, offset);
    else if (size > MAX_REQUEST_BYTES)
        fuse_reply_err(request, EINVAL);
    else
        read_file(request, handle, size, offset, info);
    handle_put(handle);
}

static int run_lseek(struct call *call)
{
    struct seek_call *seek = (struct seek_call *)call;
    struct descriptor *reader;

    int error = contents_open_reader(call->node->contents, &reader);
    if (error)
        return error;
    off_t offset = lseek(reader->fd, seek->offset, seek->whence);
    error = offset < 0 ? or_errno(-1) : 0;
    descriptor_put(reader);
    fuse_req_t request = error ? NULL : call_take(call);
    if (request)
        fuse_reply_lseek(request, offset);
    return error;
}

void op_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
              struct fuse_file_info *info)
{
    struct seek_call *seek = call_create(request, id, info, CALL_QUERY, sizeof(*seek));
    if (!seek)
        return;
    seek->offset = offset;
    seek->whence = whence;
    call_submit(&seek->call, run_lseek);
}
