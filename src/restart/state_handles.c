#include <stdlib.h>

#include "base/slots.h"
#include "kernel/lending.h"
#include "open/range_lock.h"
#include "ops/call.h"
#include "restart/state.h"

/* The descriptor itself comes in a message, after its handle's record. */
struct descriptor_state {
    bool exists, has_flock, has_range_lock;
    int flags;
};

/* What it takes to make a handle. The rest of its record is carried into that. */
struct handle_head {
    uint64_t node_id;
    int flags;
    struct caller opener;
    struct opened opened;
    struct descriptor_state own, overwriter;
    bool is_detached;
};

static void carry_descriptor(struct records *records, unsigned group,
                             struct descriptor_state *descriptor)
{
    record_group(records, group);
    CARRY(records, 1, descriptor->exists);
    CARRY(records, 3, descriptor->has_flock);
    CARRY(records, 4, descriptor->has_range_lock);
    CARRY(records, 5, descriptor->flags);
}

static void carry_head(struct records *records, struct handle_head *head)
{
    record_group(records, 1);
    CARRY(records, 1, head->node_id);
    CARRY(records, 2, head->flags);
    CARRY(records, 3, head->opener.uid);
    CARRY(records, 4, head->opener.gid);
    CARRY(records, 5, head->opener.thread);
    CARRY(records, 6, head->opener.umask);
    CARRY(records, 7, head->opened.asked_ns);
    CARRY(records, 8, head->opened.generation);
    CARRY(records, 9, head->opened.may_hide_size);
    CARRY(records, 10, head->is_detached); /* in version 1, onto a copy in a memfd */
    carry_descriptor(records, 2, &head->own);
    carry_descriptor(records, 3, &head->overwriter);
}

static void carry_handle(struct records *records, struct handle *handle)
{
    record_group(records, 4);
    CARRY(records, 1, handle->is_cached);
    CARRY(records, 2, handle->holds_loan);
    CARRY(records, 3, handle->has_written);
    CARRY(records, 4, handle->known_size);
    CARRY(records, 5, handle->recovery);
    CARRY(records, 6, handle->lost_listing);
    CARRY(records, 7, handle->reader.generation);
    CARRY(records, 9, handle->uses_range_locks);
    CARRY(records, 10, handle->owns_lock);
    CARRY(records, 11, handle->detached_flock);
    if (!records->is_untagged)
        CARRY(records, 12, handle->first_handle_hash);
}

static void carry_lock_range(struct records *records, struct lock_range *range)
{
    CARRY(records, 1, range->owner);
    CARRY(records, 2, range->start);
    CARRY(records, 3, range->end);
    CARRY(records, 4, range->pid);
    CARRY(records, 5, range->type);
}

static struct descriptor_state describe(const struct descriptor *descriptor)
{
    if (!descriptor)
        return (struct descriptor_state){0};
    return (struct descriptor_state){true, descriptor->has_flock, descriptor->has_range_lock,
                                     descriptor->flags};
}

static int send_descriptor(struct state *state, struct descriptor *descriptor, bool is_upload)
{
    struct message message;
    if (!descriptor)
        return 0;
    message_init(&message, MESSAGE_DESCRIPTOR, 0);
    message.fds[0] = descriptor->fd;
    int error = records_flush(&state->records);
    if (!error && is_upload)
        error = held_files_add(state->held, descriptor, &message.fds[1]);
    if (!error)
        error = protocol_send(state->socket, &message);
    close_fds(&message.fds[1], 1);
    return error;
}

static int receive_descriptor(struct state *state, const struct node *node,
                              const struct descriptor_state *wanted, struct descriptor **descriptor)
{
    struct backing *backing = state->fs->backing;
    struct message message;

    if (!wanted->exists)
        return 0;
    int error = node ? protocol_expect(state->socket, MESSAGE_DESCRIPTOR, &message) : -EPROTO;
    if (!error)
        error = backing_adopt_file(backing, message.fds[0], 0, node->status.traits, descriptor);
    if (error)
        return error;
    (*descriptor)->holder_fd = message.fds[1] < 0 ? 0 : message.fds[1];
    node_claim_descriptor(node, *descriptor);
    (*descriptor)->flags = wanted->flags;
    (*descriptor)->has_flock = wanted->has_flock;
    (*descriptor)->has_range_lock = wanted->has_range_lock;
    return 0;
}

static int write_handle(struct state *state, uint64_t id)
{
    struct records *records = &state->records;
    struct handle *handle = slots_get(state->fs->files.handles, id);

    record_begin(records, RECORD_HANDLE);
    record_word(records, 1, id);
    record_word(records, 2, handle != NULL);
    if (!handle)
        return 0;
    struct opened opened = handle->opened;
    carry_head(records, &(struct handle_head){handle->node ? handle->node->id : 0, handle->flags,
                                              handle->opener, opened, describe(opened.descriptor),
                                              describe(handle->overwriter),
                                              list_is_empty(&handle->deferred_link)});
    carry_handle(records, handle);
    list_for_each (link, &handle->lock_ranges) {
        record_begin(records, RECORD_LOCK_RANGE);
        carry_lock_range(records, container_of(link, struct lock_range, link));
    }
    bool is_upload =
        handle->node && handle_is_writable(handle) && handle->node->status.traits->flush_uploads;
    int error = send_descriptor(state, opened.descriptor, is_upload);
    if (!error)
        error = send_descriptor(state, handle->overwriter, is_upload);
    if (handle->snapshot)
        snapshot_write(state, handle->snapshot);
    if (handle->text)
        attribute_write(records, handle->text);
    return error;
}

int handle_read(struct state *state)
{
    struct records *records = &state->records;
    struct open_files *files = &state->fs->files;
    struct handle_head head = {0};

    uint64_t id = record_word(records, 1, 0);
    if (!record_word(records, 2, 0))
        return slots_restore(files->handles, id, NULL) ? 0 : -ENOMEM;
    carry_head(records, &head);
    struct node *node = tree_node(files->tree, head.node_id);
    int error = receive_descriptor(state, node, &head.own, &head.opened.descriptor);
    if (error)
        return error;
    state->handle = handle_restore(files, id, node, head.flags, &head.opener, head.opened);
    if (!state->handle)
        return -ENOMEM;
    carry_handle(records, state->handle);
    if (head.is_detached)
        list_remove(&state->handle->deferred_link);
    else if (state->handle->contents && !head.own.exists && !state->handle->recovery &&
             handle_is_current(state->handle)) /* version 1 sends none */
        state->handle->snapshot = snapshot_take(state->handle->contents->file);
    if (state->handle->holds_loan)
        lending_restore_holder(&state->handle->contents->page_cache);
    return receive_descriptor(state, node, &head.overwriter, &state->handle->overwriter);
}

int lock_range_read(struct state *state)
{
    struct lock_range *range = calloc(1, sizeof(*range));
    if (!range)
        return -ENOMEM;
    carry_lock_range(&state->records, range);
    list_append(&state->handle->lock_ranges, &range->link);
    return 0;
}

int handles_write(struct state *state)
{
    struct open_files *files = &state->fs->files;
    int error = 0;

    for (uint32_t index = 0; !error && slots_id_at(files->handles, index); index++)
        error = write_handle(state, slots_id_at(files->handles, index));
    return error;
}

void requests_write(struct state *state)
{
    list_for_each (link, &state->fs->ops.calls) {
        const struct fuse_in_header *request = container_of(link, struct call, link)->parked;
        record_begin(&state->records, RECORD_REQUEST);
        record_data(&state->records, 1, request, &(size_t){request->len});
    }
}

int request_read(struct state *state)
{
    size_t size = 0;
    const void *request = record_data(&state->records, 1, NULL, &size);
    char *longer = realloc(state->requests, state->request_bytes + size);
    if (!longer)
        return -ENOMEM;
    memcpy(longer + state->request_bytes, request, size);
    state->requests = longer;
    state->request_bytes += size;
    return 0;
}

static void carry_retry(struct records *records, struct retry *retry,
                        struct descriptor_state *orphan)
{
    CARRY(records, 1, retry->thread);
    CARRY(records, 2, retry->lookup_count);
    CARRY(records, 3, retry->name_hash);
    CARRY(records, 4, retry->failed_id);
    CARRY(records, 5, retry->found_id);
    CARRY(records, 6, retry->orphan.error);
    carry_descriptor(records, 1, orphan);
}

/* The kernel tries only twice, so a second try that met no record of the first could fail too. */
int retries_write(struct state *state)
{
    struct retry *slots = state->fs->resolver.retries.slots;
    int error = 0;

    for (struct retry *retry = slots; !error && retry < slots + MAX_RETRYING_THREADS; retry++) {
        if (!retry->used_ns)
            continue;
        bool is_known = tree_node(&state->fs->tree, retry->found_id);
        struct descriptor *orphan = is_known ? retry->orphan.descriptor : NULL;
        struct descriptor_state described = describe(orphan);
        record_begin(&state->records, RECORD_RETRY);
        carry_retry(&state->records, retry, &described);
        error = send_descriptor(state, orphan, false);
    }
    return error;
}

int retry_read(struct state *state)
{
    struct descriptor_state orphan = {0};
    struct retry retry = {0};

    carry_retry(&state->records, &retry, &orphan);
    int error = receive_descriptor(state, tree_node(&state->fs->tree, retry.found_id), &orphan,
                                   &retry.orphan.descriptor);
    if (!error)
        retry_restore(&state->fs->resolver.retries, retry);
    return error;
}
