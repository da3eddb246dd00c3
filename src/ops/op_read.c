#include <errno.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>

#include "backing/calls.h"
#include "check/attach.h"
#include "check/check.h"
#include "kernel/notify.h"
#include "kernel/sampling.h"
#include "kernel/short_reply.h"
#include "kernel/writeback.h"
#include "open/bypass.h"
#include "open/watch.h"
#include "ops/call.h"
#include "pages/file_read.h"

struct read_call {
    struct call call;
    struct iovec short_reply; /* in the payload: see reply_data */
    uint64_t found_end;
    struct read read;
};

struct seek_call {
    struct call call;
    off_t offset;
    int whence;
};

/* Only reads into the kernel's page cache have no owner. That is how a mapping shows. */
static bool note_reader(struct contents *contents, uint64_t lock_owner)
{
    if (!lock_owner && !contents->page_cache.has_pages)
        contents->page_cache.has_pages = true;
    return !lock_owner;
}

/* Whether the file's pages may be used without a check. */
static bool are_pages_fresh(struct ops *ops, const struct contents *contents)
{
    enum freshness age = freshness_within(ops->tree, file_checked_ns(contents->file),
                                          open_file_validity(ops->tree, contents->node));
    if (age == AGEING) {
        tree_lock(ops->tree);
        refresh_used_node(ops->upkeep, contents->node);
        tree_unlock(ops->tree);
    }
    return age != EXPIRED;
}

static void note_given(struct contents *contents, const struct read *read,
                       const struct iovec *parts, int count, size_t length)
{
    watch_note_given(contents, length);
    writeback_note_read(&contents->page_cache, read->offset, parts, count);
}

static bool answer_from_memory(struct ops *ops, struct handle *handle,
                               const struct fuse_in_header *asked, const struct fuse_read_in *range)
{
    struct contents *contents = handle->contents;
    bool for_kernel_cache = note_reader(contents, range->lock_owner);
    struct iovec parts[1 + MAX_REQUEST_PAGES];
    struct read read;

    read_init(&read, contents->file, &handle->reader, range->offset, range->size);
    read.is_for_kernel_cache = for_kernel_cache;
    read.skips_shrunk_end = for_kernel_cache; /* which needs reply_data's care */
    if (for_kernel_cache)
        sampling_note_read(&contents->page_cache, range->offset, range->size);
    if (!are_pages_fresh(ops, contents) || !read_lookup(&read))
        return false;
    int count = read_parts(&read, parts + 1);
    if (for_kernel_cache)
        note_given(contents, &read, parts + 1, count, read.length);
    struct fuse_out_header header = {.len = sizeof(header) + read.length, .unique = asked->unique};
    parts[0] = (struct iovec){.iov_base = &header, .iov_len = sizeof(header)};
    /* It fails only if nobody waits for it any more. */
    (void)!writev(ops->kernel->connection.fd, parts, 1 + count);
    read_release(&read);
    return true;
}

/* Comes before libfuse sees the request, which saves an allocation and two locks. */
bool op_read_hit(struct ops *ops, const void *request, size_t size)
{
    const struct fuse_in_header *header = request;
    const struct fuse_read_in *range = (const struct fuse_read_in *)(header + 1);
    if (size < sizeof(*header) + sizeof(*range) || header->opcode != FUSE_READ ||
        range->size > MAX_REQUEST_BYTES)
        return false;
    struct handle *handle = handle_get(ops->files, range->fh);
    bool is_hit = handle && handle->contents && answer_from_memory(ops, handle, header, range);
    handle_put(handle);
    return is_hit;
}

static void send_data(struct read_call *pending, const struct iovec *parts, int count,
                      size_t length)
{
    fuse_req_t request = call_take(&pending->call);
    if (!request)
        return;
    if (pending->read.is_for_kernel_cache)
        note_given(pending->call.handle->contents, &pending->read, parts, count, length);
    if (count == 1) /* which libfuse sends without allocating */
        fuse_reply_buf(request, parts[0].iov_base, parts[0].iov_len);
    else
        fuse_reply_iov(request, parts, count);
}

static int send_short_reply(struct call *call)
{
    struct read_call *pending = (struct read_call *)call;
    struct page_cache *kernel_copy = &call->handle->contents->page_cache;

    short_reply_begin(kernel_copy, pending->found_end, call->started_ns);
    send_data(pending, &pending->short_reply, 1, pending->short_reply.iov_len);
    short_reply_end(kernel_copy);
    return 0;
}

/* A reply that the kernel might pad with zeros is kept for finish_read, since it has to wait. */
static void reply_data(struct read_call *pending, const struct iovec *parts, int count,
                       size_t length)
{
    struct call *call = &pending->call;
    struct file *file = call->handle->contents->file;
    const struct read *read = &pending->read;
    bool end_is_news = (read->is_retry || !handle_is_current(call->handle)) &&
                       read->offset + length < file_size(file);

    if (!read->is_for_kernel_cache || length == read->size ||
        !(end_is_news || file_has_shrunk(file)) || !(call->payload = malloc(length + 1))) {
        send_data(pending, parts, count, length);
        return;
    }
    pending->found_end = end_is_news ? read->offset + length : FILE_END;
    call->user = AS_DAEMON; /* who can reach the mount point */
    pending->short_reply = (struct iovec){call->payload, length};
    for (char *end = call->payload; count > 0; count--, parts++)
        end = mempcpy(end, parts->iov_base, parts->iov_len);
}

static void reply_pages(struct read_call *pending)
{
    struct iovec parts[MAX_REQUEST_PAGES];
    reply_data(pending, parts, read_parts(&pending->read, parts), pending->read.length);
}

/* Returns CALL_CONTINUES, for the convenience of run_read. */
static int finish_read(struct read_call *pending, int error)
{
    if (pending->call.payload)
        call_submit_waiting(&pending->call, send_short_reply);
    else
        call_finish(&pending->call, error);
    return CALL_CONTINUES;
}

/*
 * A read must not run ahead of the size that fstat shows: tail -f would take the file for
 * truncated, and cat would never reach the end of a busy log. Unless that size is of another file.
 */
static int cut_to_shown_size(struct read_call *pending, int length)
{
    struct call *call = &pending->call;
    struct handle *handle = call->handle;
    struct file *file = handle->contents->file;
    uint64_t offset = pending->read.offset;
    struct status status;

    if (length <= 0 || offset + length <= max_u64(file_size(file), handle->known_size) ||
        pending->read.is_for_kernel_cache)
        return length;
    if (!are_pages_fresh(call->ops, handle->contents)) {
        if (node_check(call->ops->checker, call->node, &status) < 0)
            return length;
        notify_drop_attributes(call->ops->kernel, call->node);
    }
    uint64_t size = file_size(file);
    if (size == 0 || size < handle->known_size)
        return length;
    return (int)min_u64(length, size - min_u64(size, offset));
}

static int read_past_cache(struct read_call *pending)
{
    struct call *call = &pending->call;
    const struct read *read = &pending->read;

    /* Whoever reads the whole file in one call cannot get a mix, so may have the new one. */
    if (read->offset == 0 && read->size >= call->handle->known_size && !read->is_for_kernel_cache)
        attach_any_version(call->ops->checker, call->handle);
    struct iovec data = {.iov_base = malloc(read->size)};
    int length = data.iov_base ? bypass_read(call->handle, data.iov_base, read->size, read->offset,
                                             call->ops->counters)
                               : -ENOMEM;
    data.iov_len = length = cut_to_shown_size(pending, length);
    if (length >= 0)
        reply_data(pending, &data, 1, length);
    free(data.iov_base);
    return finish_read(pending, length < 0 ? length : 0);
}

static bool bypasses_cache(struct handle *handle)
{
    return !handle_is_current(handle) && !handle_is_deferred(handle);
}

static int run_read(struct call *call)
{
    struct read_call *pending = (struct read_call *)call;
    struct handle *handle = call->handle;
    struct read *read = &pending->read;
    struct status status;
    int error = 0;

    if (!bypasses_cache(handle) &&
        (read->wants_retry || !are_pages_fresh(call->ops, handle->contents)))
        error = node_check_or_recall(call->ops->checker, call->node, &status);
    if (!error && !read->wants_retry && handle_is_deferred(handle) && read_lookup(read)) {
        reply_pages(pending);
        read_release(read);
        return finish_read(pending, 0);
    }
    if (handle_is_deferred(handle) && !backing_is_outage(error)) {
        int open_error = attach_if_deferred(call->ops->checker, handle);
        /* A failed check matters only to a reader of the cache. */
        if (open_error || !handle_is_current(handle))
            error = open_error;
    }
    if ((!error || backing_is_gone(error)) &&
        (bypasses_cache(handle) || handle_reads_snapshot(handle)))
        return read_past_cache(pending);
    if (error || !(read->source = handle_opened(handle).descriptor))
        return finish_read(pending, error ? error : -ESTALE);
    read_fetch(read);
    return CALL_CONTINUES;
}

static int run_probe(struct call *call)
{
    struct read_call *pending = (struct read_call *)call;

    if (!(pending->read.source = handle_opened(call->handle).descriptor))
        return run_read(call);
    read_probe_and_fetch(&pending->read);
    return CALL_CONTINUES;
}

static void on_fetched(struct read *read)
{
    struct read_call *pending = container_of(read, struct read_call, read);
    bool retries = !read->error && read->wants_retry;

    if (read->wants_probe) {
        descriptor_put(read->source); /* a queued call may be withdrawn */
        call_submit(&pending->call, run_probe);
        return;
    }
    if (!read->error && !retries)
        reply_pages(pending);
    read_release(read);
    descriptor_put(read->source);
    if (retries)
        call_submit(&pending->call, run_read);
    else
        finish_read(pending, read->error);
}

static void fetch(struct read_call *pending)
{
    struct call *call = &pending->call;
    struct handle *handle = call->handle;
    struct read *read = &pending->read;

    if (are_pages_fresh(call->ops, handle->contents) && handle_is_current(handle))
        read->source = handle_opened(handle).descriptor;
    if (read->source) {
        call_watch(call);
        read_fetch(read);
    } else {
        call_submit(call, run_read);
    }
}

static void start_read(struct read_call *pending, size_t size, off_t offset, uint64_t lock_owner)
{
    struct call *call = &pending->call;
    struct contents *contents = call->handle->contents;

    call->user = AS_CALLER_WITHOUT_GROUPS;
    read_init(&pending->read, contents->file, &call->handle->reader, offset, size);
    pending->read.is_for_kernel_cache = note_reader(contents, lock_owner);
    pending->read.done = on_fetched;
    fetch(pending);
}

void op_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             struct fuse_file_info *info)
{
    if (is_control_id(id)) {
        struct handle *handle = handle_get(ops_of(request)->files, info->fh);
        control_read(request, handle, size, offset);
        handle_put(handle);
    } else if (size > MAX_REQUEST_BYTES) {
        fuse_reply_err(request, EINVAL);
    } else {
        struct read_call *pending = call_create(request, id, info, CALL_QUERY, sizeof(*pending));
        if (pending)
            start_read(pending, size, offset, info->lock_owner);
    }
}

static int run_lseek(struct call *call)
{
    struct seek_call *seek = (struct seek_call *)call;
    int error = attach_if_deferred(call->ops->checker, call->handle);
    struct descriptor *descriptor = handle_opened(call->handle).descriptor;
    off_t size = (off_t)call->handle->known_size;
    if (!error && descriptor)
        error = descriptor_seek(descriptor, &seek->offset, seek->whence);
    else if (!error && seek->offset >= size)
        error = -ENXIO;
    else if (seek->whence == SEEK_HOLE) /* a snapshot has none but at its end */
        seek->offset = size;
    descriptor_put(descriptor);
    fuse_req_t request = error ? NULL : call_take(call);
    if (request)
        fuse_reply_lseek(request, seek->offset);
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
