#include "fs/handle.h"

#include <fcntl.h>
#include <stdlib.h>

#include "base/slots.h"
#include "fs/contents.h"
#include "fs/fact.h"
#include "fs/lending.h"
#include "fs/lock.h"
#include "fs/pin.h"

struct handle *handle_create(struct fs *fs, struct node *node, int flags)
{
    bool is_file = node && S_ISREG(node->status.stat.st_mode);
    if (is_file && !contents_of(fs, node))
        return NULL;
    struct handle *handle = calloc(1, sizeof(*handle));
    if (!handle)
        return NULL;
    *handle = (struct handle){.fs = fs, .node = node, .references = 1, .flags = flags};
    list_init(&handle->link);
    handle->id = slots_add(fs->handles, handle);
    if (!handle->id) {
        free(handle);
        return NULL;
    }
    if (node)
        node->references++;
    if (is_file && !node_is_open(node)) {
        list_append(&fs->open_contents, &node->contents->open_link);
        node->contents->readerless_ns = clock_now_ns();
    }
    if (is_file)
        list_append(&node->contents->handles, &handle->link);
    return handle;
}

struct handle *handle_get(struct fs *fs, const struct fuse_file_info *info)
{
    /* No lock: the kernel does not release a handle while a request names it. */
    struct handle *handle = info ? slots_get(fs->handles, info->fh) : NULL;
    if (handle)
        handle->references++;
    return handle;
}

void handle_close(struct handle *handle)
{
    struct fs *fs = handle->fs;

    tree_lock(&fs->tree);
    slots_remove(fs->handles, handle->id);
    struct contents *contents = handle->node ? handle->node->contents : NULL;
    list_remove(&handle->link);
    if (contents)
        locks_release_handle(contents, handle);
    if (contents && handle->holds_loan)
        lending_close(contents);
    bool was_last = contents && !node_is_open(handle->node);
    if (was_last) {
        list_remove(&contents->open_link);
        contents_close_reader(contents);
    }
    tree_unlock(&fs->tree);
    if (was_last)
        file_abandon_readahead(contents->file);
    handle_put(handle);
}

void handle_put(struct handle *handle)
{
    if (!handle || --handle->references > 0)
        return;
    descriptor_retire(handle->flocker);
    /* A writer may live on as the file's reader, and then nobody should wait for its close. */
    struct descriptor *writers[] = {handle->writer, handle->appender};
    tree_lock(&handle->fs->tree);
    const struct contents *contents = handle->node ? handle->node->contents : NULL;
    for (size_t i = 0; i < COUNT_OF(writers); i++) {
        if (contents && writers[i] == contents->reader)
            descriptor_put(writers[i]);
        else
            descriptor_retire(writers[i]);
    }
    tree_unreference(&handle->fs->tree, handle->node);
    tree_unlock(&handle->fs->tree);
    fact_put(handle->snapshot);
    free(handle);
}

bool handle_is_writable(const struct handle *handle)
{
    return (handle->flags & O_ACCMODE) != O_RDONLY;
}

struct descriptor *handle_any_writer(const struct handle *handle)
{
    return handle->writer ? handle->writer : handle->appender;
}

void handle_set_writer(struct handle *handle, struct descriptor *writer)
{
    *(handle->flags & O_APPEND ? &handle->appender : &handle->writer) = writer;
    if ((handle->flags & O_ACCMODE) == O_RDWR)
        contents_offer_reader(handle->node->contents, writer);
}

int handle_open(struct handle *handle, struct descriptor **field, int flags,
                struct descriptor **descriptor)
{
    struct tree *tree = &handle->fs->tree;

    tree_lock(tree);
    *descriptor = descriptor_get(*field);
    tree_unlock(tree);
    if (*descriptor)
        return 0;

    struct descriptor *opened;
    int error = node_open(handle->fs, handle->node, flags, &opened);
    if (error)
        return error;
    tree_lock(tree);
    if (!*field)
        *field = descriptor_get(opened);
    *descriptor = descriptor_get(*field);
    tree_unlock(tree);
    descriptor_put(opened);
    return 0;
}
