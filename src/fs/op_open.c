#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/contents.h"
#include "fs/control.h"
#include "fs/handle.h"
#include "fs/hook.h"
#include "fs/lending.h"
#include "fs/names.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/pin.h"
#include "fs/ruling.h"

/* O_SYNC is honoured write by write, and O_DIRECT readers are served from the cache. */
#define BACKING_FLAGS (O_ACCMODE | O_APPEND)

struct open_call {
    struct call call;
    struct fuse_file_info info;
    mode_t mode;
    char name[];
};

/*
 * Writers get direct handles where they can. The kernel unlocks a cached page before it sends the
 * write, so an invalidation and a read in that moment would leave it with the old bytes. It would
 * also cache an append at its own idea of the end, which may be out of date.
 */
static bool choose_cached_handle(struct handle *handle)
{
    enum kernel_cache mode = handle->fs->config.kernel_cache;
    int access = handle->flags & O_ACCMODE;

    if (!handle->fs->can_map_direct)
        return mode != KERNEL_CACHE_NEVER && access != O_WRONLY;
    if (mode == KERNEL_CACHE_NEVER || access != O_RDONLY || handle->flags & O_DIRECT ||
        file_is_uncached(handle->node->contents->file))
        return false;
    handle->holds_loan = mode == KERNEL_CACHE_AUTO && lending_open(handle->node->contents);
    return mode == KERNEL_CACHE_ALWAYS || handle->holds_loan;
}

/* Called with the tree's lock. */
static void describe_handle(struct handle *handle, struct fuse_file_info *info)
{
    struct contents *contents = handle->node->contents;
    ruling_review(contents);
    handle->is_cached = choose_cached_handle(handle);
    if (handle->is_cached) {
        contents->kernel.has_pages = true;
        count(&handle->fs->counters, COUNT_KERNEL_OPENS, 1);
    }
    info->fh = handle->id;
    info->direct_io = !handle->is_cached;
    info->keep_cache = !notify_is_pending(contents);
}

static void reply_open(fuse_req_t request, struct handle *handle, struct fuse_file_info *info)
{
    tree_lock(&handle->fs->tree);
    describe_handle(handle, info);
    tree_unlock(&handle->fs->tree);
    if (!request || fuse_reply_open(request, info) < 0)
        handle_close(handle);
}

/* Called with the tree's lock. Returns NULL if the open has to go to the backing. */
static struct handle *open_from_memory(struct fs *fs, struct node *node, int flags)
{
    if (!node || (flags & O_ACCMODE) != O_RDONLY || node->removals || !node_first_name(node))
        return NULL;
    bool is_empty = node->checked_ns && node->status.stat.st_size == 0;
    bool has_pages = node->contents && file_has_pages(node->contents->file);
    enum freshness age = contents_freshness(fs, node);
    if (age == EXPIRED || !(is_empty || has_pages))
        return NULL;
    if (age == AGEING)
        node_refresh(fs, node);
    return handle_create(fs, node, flags);
}

static int open_for_reading(struct handle *handle)
{
    struct fs *fs = handle->fs;
    struct contents *contents = handle->node->contents;
    struct status status;

    int error = 0;
    if (contents_freshness(fs, handle->node) == EXPIRED)
        error = node_check_or_recall(fs, handle->node, &status);
    if (error)
        return error;
    tree_lock(&fs->tree);
    bool is_named = !handle->node->removals && node_first_name(handle->node);
    tree_unlock(&fs->tree);
    if (is_named && file_is_complete(contents->file))
        return 0;
    error = contents_ensure_reader(contents);
    return error && !may_serve_stale(fs, error) ? error : 0;
}

/* The check comes first, so that the time stamp of our own write hides no earlier change. */
static int open_for_writing(struct handle *handle)
{
    struct fs *fs = handle->fs;
    struct descriptor *writer;
    struct status status;
    struct pin pin;

    int error = pin_node(fs, handle->node, &pin, &status);
    if (error)
        return error;
    node_observe(fs, handle->node, &status);
    contents_note_pin(handle->node->contents, &pin);
    error = pin_open(fs, &pin, handle->flags & BACKING_FLAGS, &writer);
    if (error)
        return error;
    tree_lock(&fs->tree);
    handle_set_writer(handle, writer);
    tree_unlock(&fs->tree);
    return 0;
}

static int run_open(struct call *call)
{
    struct fuse_file_info *info = &((struct open_call *)call)->info;

    tree_lock(&call->fs->tree);
    struct handle *handle = handle_create(call->fs, call->node, info->flags);
    tree_unlock(&call->fs->tree);
    if (!handle)
        return -ENOMEM;
    int error = handle_is_writable(handle) ? open_for_writing(handle) : open_for_reading(handle);
    if (error)
        handle_close(handle);
    else
        reply_open(call_take(call), handle, info);
    /* The kernel found this node just before we unlinked it, and may want to create it. */
    return error == -ENOENT ? -ESTALE : error;
}

void op_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct fs *fs = fs_of(request);
    if (is_control_id(id)) {
        control_open(request, id, info);
        return;
    }
    tree_lock(&fs->tree);
    struct handle *handle = open_from_memory(fs, tree_node(&fs->tree, id), info->flags);
    tree_unlock(&fs->tree);
    if (handle) {
        reply_open(request, handle, info);
        return;
    }
    struct open_call *open = call_create(request, id, NULL, CALL_QUERY, sizeof(*open));
    if (!open)
        return;
    open->info = *info;
    call_submit(&open->call, run_open);
}

/* The name may have appeared behind our back, as anything: a FIFO must not hang the open. */
static int create_in_backing(struct open_call *create, struct descriptor **descriptor)
{
    struct call *call = &create->call;
    int flags = create->info.flags & (BACKING_FLAGS | O_EXCL);
    struct hook hook = {
        .op = {.kind = CREMA_OP_CREATE, .mode = create->mode & ~call->caller.umask},
        .place = {.parent = call->node, .name = create->name},
    };
    struct own_change change;
    struct pin parent;

    int fd = pin_node(call->fs, call->node, &parent, NULL);
    if (fd < 0)
        return fd;
    own_change_begin(call->fs, &change, call->node, CHANGE_METADATA);
    fd = hook_begin_as_caller(call, &hook);
    if (fd == 0)
        fd = or_errno(openat(parent.fd, create->name,
                             flags | O_CREAT | O_NOFOLLOW | O_NONBLOCK | O_NOCTTY | O_CLOEXEC,
                             caller_apply_umask(&call->caller, create->mode)));
    hook_end_as_caller(&hook, fd < 0 ? fd : 0);
    own_change_end(call->fs, &change);
    pin_release(&parent);
    name_expire(call->fs, call->node, create->name);
    if (fd >= 0)
        fcntl(fd, F_SETFL, flags);
    return backing_adopt_file(call->fs->backing, fd == -ELOOP ? -ESTALE : fd, descriptor);
}

/* The kernel takes a created file to be empty, and sends no truncation of its own. */
static int truncate_existing(struct call *call, struct found *found, int fd, bool is_writable)
{
    struct hook hook = {.op = {.kind = CREMA_OP_ATTRIBUTES, .flags = CREMA_SET_SIZE},
                        .place.node = found->node};
    struct own_change change;

    own_change_begin(call->fs, &change, found->node, CHANGE_DATA);
    int error = hook_begin_as_caller(call, &hook);
    int writer_fd = error || is_writable ? fd : fd_reopen(fd, O_WRONLY);
    if (!error)
        error =
            writer_fd < 0 ? writer_fd : file_truncate(found->node->contents->file, writer_fd, 0);
    if (error)
        hook.op.flags = 0;
    hook_end_as_caller(&hook, error);
    if (writer_fd >= 0 && writer_fd != fd)
        close(writer_fd);
    own_change_end(call->fs, &change);
    return error ? error : node_check(call->fs, found->node, &found->status);
}

static int open_created(struct open_call *create, struct descriptor *descriptor,
                        struct found *found)
{
    struct fs *fs = create->call.fs;
    struct fuse_file_info *info = &create->info;
    struct fuse_entry_param entry;

    tree_lock(&fs->tree);
    struct handle *handle = handle_create(fs, found->node, info->flags);
    if (handle && handle_is_writable(handle))
        handle_set_writer(handle, descriptor_get(descriptor));
    else if (handle)
        contents_offer_reader(found->node->contents, descriptor);
    tree_unlock(&fs->tree);
    if (!handle)
        return -ENOMEM;

    int error = 0;
    if (info->flags & O_TRUNC && found->status.stat.st_size > 0)
        error = truncate_existing(&create->call, found, descriptor->fd, handle_is_writable(handle));
    if (error) {
        handle_close(handle);
        return error;
    }
    tree_lock(&fs->tree);
    describe_handle(handle, info);
    describe_entry(fs, found, &entry);
    tree_unlock(&fs->tree);
    if (fuse_reply_create(call_take(&create->call), &entry, info) < 0) {
        handle_close(handle);
        forget_node(fs, entry.ino, 1);
    }
    return 0;
}

static int run_create(struct call *call)
{
    struct open_call *create = (struct open_call *)call;
    struct descriptor *descriptor;
    struct status status;
    struct found found;

    int error = create_in_backing(create, &descriptor);
    if (error)
        return error;
    error = backing_stat(call->fs->backing, descriptor->fd, &status);
    if (!error)
        error = S_ISREG(status.stat.st_mode)
                    ? name_bind(call->fs, call->node, create->name, &status, &found)
                    : -ESTALE;
    if (!error) {
        bool is_ours = status_same_inode(&status, &found.status);
        error = is_ours ? open_created(create, descriptor, &found) : -ESTALE;
        node_put(call->fs, found.node);
    }
    descriptor_put(descriptor);
    if (error)
        notify_doubt_name(call->fs, call->node, create->name);
    return error;
}

void op_create(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode,
               struct fuse_file_info *info)
{
    struct open_call *create =
        call_create(request, parent_id, NULL, CALL_CHANGE, sizeof(*create) + strlen(name) + 1);
    if (!create)
        return;
    create->info = *info;
    create->mode = mode;
    stpcpy(create->name, name);
    call_submit(&create->call, run_create);
}

void op_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    struct handle *handle = handle_get(fs_of(request), info);
    handle_close(handle);
    handle_put(handle);
    fuse_reply_err(request, 0);
}
