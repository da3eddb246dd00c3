#include <errno.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/contents.h"
#include "fs/control.h"
#include "fs/handle.h"
#include "fs/operations.h"

struct read_call {
    struct call call;
    bool was_looked_up;
    struct read read;
};

struct seek_call {
    struct call call;
    off_t offset;
    int whence;
};

/* Accepts a NULL request. */
static void reply_pages(fuse_req_t request, const struct read *read)
{
    struct iovec parts[MAX_REQUEST_PAGES];
    if (!request)
        return;
    int count = read_parts(read, parts);
    if (count == 1) /* which libfuse sends without allocating */
        fuse_reply_buf(request, parts[0].iov_base, parts[0].iov_len);
    else
        fuse_reply_iov(request, parts, count);
}

static enum freshness page_freshness(const struct fs *fs, const struct file *file)
{
    return freshness_within(fs, file_checked_ns(file), open_file_ttl_ns(fs));
}

static int run_read(struct call *call)
{
    struct read_call *pending = (struct read_call *)call;
    struct read *read = &pending->read;
    struct status status;

    int error = 0;
    if (read->wants_retry || page_freshness(call->fs, read->file) == EXPIRED)
        error = node_check_or_recall(call->fs, call->node, &status);
    if (error)
        return error;
    if (!pending->was_looked_up && read_lookup(read)) {
        reply_pages(call_take(call), read);
        read_release(read);
        return 0;
    }
    pending->was_looked_up = true;
    error = contents_open_reader(call->node->contents, &read->source);
    if (error)
        return error;
    read_fetch(read);
    return CALL_CONTINUES;
}

static void on_fetched(struct read *read)
{
    struct call *call = &container_of(read, struct read_call, read)->call;
    bool retries = !read->error && read->wants_retry;

    if (!read->error && !retries)
        reply_pages(call_take(call), read);
    read_release(read);
    descriptor_put(read->source);
    if (retries)
        call_submit(call, run_read);
    else
        call_finish(call, read->error);
}

static void defer(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info,
                  const struct read *read, bool was_looked_up)
{
    struct read_call *pending = call_create(request, id, info, CALL_QUERY, sizeof(*pending));
    if (!pending)
        return;
    struct call *call = &pending->call;
    pending->was_looked_up = was_looked_up;
    pending->read = *read;
    pending->read.done = on_fetched;

    tree_lock(&call->fs->tree);
    pending->read.source = was_looked_up ? contents_reader(call->node->contents) : NULL;
    tree_unlock(&call->fs->tree);
    if (pending->read.source) {
        call_watch(call);
        read_fetch(&pending->read);
    } else {
        call_submit(call, run_read);
    }
}

void op_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             struct fuse_file_info *info)
{
    struct fs *fs = fs_of(request);
    struct handle *handle = handle_of(fs, info);
    if (!handle->node) {
        control_read(request, handle, size, offset);
        return;
    }
    if (size > MAX_REQUEST_BYTES) {
        fuse_reply_err(request, EINVAL);
        return;
    }
    struct contents *contents = handle->node->contents;
    /* Only reads into the kernel's page cache have no owner. That is how a mapping shows. */
    if (!info->lock_owner && !contents->kernel_has_pages)
        contents->kernel_has_pages = true;

    struct read read;
    read_init(&read, contents->file, &handle->streams, offset, size);
    enum freshness age = page_freshness(fs, contents->file);
    if (age == AGEING) {
        tree_lock(&fs->tree);
        node_refresh(fs, handle->node);
        tree_unlock(&fs->tree);
    }
    if (age != EXPIRED && read_lookup(&read)) {
        reply_pages(request, &read);
        read_release(&read);
    } else {
        defer(request, id, info, &read, age != EXPIRED);
    }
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
