/* Opening, creating and releasing files. */
#include <errno.h>
#include <stdlib.h>

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/attach.h"
#include "check/change.h"
#include "check/check.h"
#include "check/hidden.h"
#include "check/lookup.h"
#include "check/opening.h"
#include "kernel/lending.h"
#include "kernel/notify.h"
#include "kernel/sampling.h"
#include "open/early_opens.h"
#include "ops/call.h"
#include "pages/reread.h"

struct open_call {
    struct call call;
    struct fuse_file_info info;
    mode_t mode;
    char name[];
};

/* An open whose reply waits for its sample. */
struct sampled_open {
    struct job job;
    fuse_req_t request;
    struct handle *handle;
    struct fuse_file_info info;
};

/*
 * Writers get direct handles where they can. The kernel unlocks a cached page before it sends the
 * write, so an invalidation and a read in that moment would leave it with the old bytes. It would
 * also cache an append at its own idea of the end, which may be out of date.
 */
static bool choose_cached_handle(const struct ops *ops, struct handle *handle, bool may_be_mixed)
{
    enum kernel_cache mode = ops->kernel_cache;
    int access = handle->flags & O_ACCMODE;

    if (mode == KERNEL_CACHE_NEVER || handle->opened.may_hide_size)
        return false;
    bool is_fit = access == O_RDONLY && !(handle->flags & O_DIRECT) && !may_be_mixed &&
                  !file_is_uncached(handle->contents->file);
    handle->holds_loan =
        is_fit && mode == KERNEL_CACHE_AUTO && lending_open(&handle->contents->page_cache);
    if (!ops->kernel->connection.can_map_direct)
        return access != O_WRONLY;
    return handle->holds_loan || (is_fit && mode == KERNEL_CACHE_ALWAYS);
}

static void describe_handle(struct ops *ops, struct handle *handle, struct fuse_file_info *info)
{
    struct contents *contents = handle->contents;
    /* A handle that bypasses our cache may be filling the kernel's with another file's bytes. */
    bool may_be_mixed = handle->node->status.traits->identity != IDENTITY_BY_INODE &&
                        contents_count_handles(contents).bypassing;

    apply_rules_to_open_file(ops->checker, contents);
    if (choose_cached_handle(ops, handle, may_be_mixed)) {
        handle_set_cached(handle);
        contents->page_cache.has_pages = true;
        count(ops->counters, COUNT_KERNEL_OPENS, 1);
        reread_note_file(contents->file);
    }
    info->fh = handle->id;
    info->direct_io = !handle->is_cached;
    info->keep_cache = !(may_be_mixed && handle->is_cached) &&
                       !file_report_expiry(contents->file) &&
                       !page_cache_is_stale(&contents->page_cache);
}

static bool is_for_reading(int flags)
{
    return !(flags & (O_ACCMODE | O_TRUNC));
}

static bool is_worth_deferring(const struct node *node)
{
    return deferral_suits(node) && !deferral_lacks_xattrs(node) && node_is_settled(node);
}

/* Whether the name is known to lead to this file still, so that an open need not show it. */
static bool may_skip_open(struct ops *ops, struct node *node, int flags)
{
    const struct dentry *name = node && is_for_reading(flags) ? node_first_name(node) : NULL;
    if (!name || !name->checked_ns || node->hides_growth || node->pending_changes)
        return false;
    for (; name; name = node_first_name(name->parent))
        if (name->parent->pending_changes)
            return false;
    return node_contents(ops->checker, node) &&
           !contents_may_hide_size(node->contents, node->status.traits) &&
           folders_vouch_for(ops->tree, node);
}

/* Whether the file could be read without the backing, if its pages are fresh. */
static bool is_at_hand(struct ops *ops, struct node *node, int flags)
{
    return may_skip_open(ops, node, flags) && file_is_complete(node->contents->file);
}

static void note_cached_open(struct ops *ops, struct node *node, const struct caller *caller)
{
    if (node->contents->is_prefetched)
        prefetch_note_open(ops->upkeep, caller, node, true);
    if (contents_freshness(ops->tree, node) == AGEING)
        refresh_used_node(ops->upkeep, node);
    refresh_folders(ops->upkeep, node);
}

/* For a file that is at hand. Returns NULL if the open has to go to the backing. */
static struct handle *defer_open(struct ops *ops, struct node *node, int flags,
                                 const struct caller *caller)
{
    struct snapshot *snapshot =
        is_worth_deferring(node) ? snapshot_take(node->contents->file) : NULL;
    return snapshot ? handle_create_deferred(ops->files, node, flags, caller, snapshot) : NULL;
}

static void send_open(fuse_req_t request, struct handle *handle, const struct fuse_file_info *info)
{
    if (!request || fuse_reply_open(request, info) < 0)
        handle_close(handle);
}

static void arm_and_send(struct job *job)
{
    struct sampled_open *open = container_of(job, struct sampled_open, job);
    sampling_arm(&open->handle->contents->page_cache);
    send_open(open->request, open->handle, &open->info);
    free(open);
}

/* Releases the tree's lock. Accepts a NULL request. */
static void reply_open(struct ops *ops, fuse_req_t request, struct handle *handle,
                       struct fuse_file_info *info)
{
    describe_handle(ops, handle, info);
    bool is_sampled = handle->is_cached &&
                      handles_allow_sampling(contents_count_handles(handle->contents)) &&
                      sampling_open(&handle->contents->page_cache);
    tree_unlock(ops->tree);
    struct sampled_open *open = is_sampled ? malloc(sizeof(*open)) : NULL;
    if (!open) {
        send_open(request, handle, info);
        return;
    }
    *open = (struct sampled_open){.request = request, .handle = handle, .info = *info};
    workers_submit(ops->kernel->pools->waits, &open->job, arm_and_send);
}

/* An open that could be deferred but for the age of its pages needs a stat, and no more. */
static int defer_after_check(struct open_call *open, struct handle **handle)
{
    struct call *call = &open->call;
    struct status status;

    int error = node_check_or_recall(call->ops->checker, call->node, &status);
    if (!error)
        error = check_folders(call->ops->checker, call->node, 0);
    tree_lock(call->ops->tree);
    if (!error && is_at_hand(call->ops, call->node, open->info.flags))
        *handle = defer_open(call->ops, call->node, open->info.flags, &call->caller);
    tree_unlock(call->ops->tree);
    return backing_is_gone(error) ? 0 : error; /* a retry may have an orphan descriptor */
}

/* So that a file which is cached and fresh stays readable while the backing hangs or is away. */
static bool defer_for_outage(struct call *call, fuse_req_t request, int error)
{
    struct open_call *open = (struct open_call *)call;
    struct fuse_file_info info = open->info;
    struct handle *handle = NULL;

    tree_lock(call->ops->tree);
    if ((!error || backing_is_outage(error)) && is_at_hand(call->ops, call->node, info.flags))
        handle = handle_create_deferred(call->ops->files, call->node, info.flags, &call->caller,
                                        snapshot_take(call->node->contents->file));
    if (handle)
        reply_open(call->ops, request, handle, &info);
    else
        tree_unlock(call->ops->tree);
    return handle != NULL;
}

static int open_and_truncate(struct checker *checker, struct node *node,
                             const struct caller *caller, int path_fd, int flags)
{
    struct contents *contents = node->contents;
    struct change change = {.op = {.kind = CREMA_OP_ATTRIBUTES, .flags = CREMA_SET_SIZE},
                            .place.node = node};
    struct file_change resize;

    tree_lock(contents->files->tree);
    bool clears_mode = node->status.stat.st_mode & (S_ISUID | S_ISGID);
    tree_unlock(contents->files->tree);
    int fd = change_begin(checker, &change, caller);
    if (fd == 0) {
        file_begin_change(contents->file, &resize, 0, FILE_END);
        fd = backing_reopen(path_fd, flags);
        file_end_change(contents->file, &resize, 0, fd < 0 ? fd : 0);
    }
    change.op.flags = fd < 0 ? 0 : CREMA_SET_SIZE;
    change_end(&change, fd < 0 ? fd : 0);
    if (clears_mode)
        notify_drop_attributes(contents->files->kernel, node);
    return fd;
}

static int open_with_descriptor(struct open_call *open, struct handle **handle)
{
    struct call *call = &open->call;
    int flags = open->info.flags;
    struct opened opened;

    int error = open_in_backing(call->ops->checker, call->node, flags, &call->caller,
                                open_and_truncate, &opened);
    if (error && !(is_for_reading(flags) && may_serve_stale(call->ops->checker, error)))
        return error;
    tree_lock(call->ops->tree);
    if (!error && is_for_reading(flags) && opened.generation != GENERATION_NONE)
        refresh_xattrs(call->ops->upkeep, call->node, opened.descriptor);
    if (error) /* what is cached can still be read */
        *handle = handle_create_deferred(call->ops->files, call->node, flags, &call->caller,
                                         snapshot_take(call->node->contents->file));
    else
        *handle = handle_create(call->ops->files, call->node, flags, &call->caller, opened);
    tree_unlock(call->ops->tree);
    return *handle ? 0 : -ENOMEM;
}

/* Returns NULL unless a prefetch has opened the file as this open would. */
static struct handle *take_early_open(struct open_call *open)
{
    struct call *call = &open->call;
    struct ops *ops = call->ops;
    struct opened opened = {0};

    if (!(open->info.flags & BACKING_OPEN_FLAGS & ~O_NOATIME) &&
        may_skip_open(ops, call->node, open->info.flags) &&
        contents_freshness(ops->tree, call->node) != EXPIRED)
        opened = early_open_take(call->node->contents, caller_identity(&call->caller));
    return opened.descriptor
               ? handle_create(ops->files, call->node, open->info.flags, &call->caller, opened)
               : NULL;
}

static int run_open(struct call *call)
{
    struct open_call *open = (struct open_call *)call;

    tree_lock(call->ops->tree);
    struct handle *handle = take_early_open(open);
    struct contents *contents = node_contents(call->ops->checker, call->node);
    bool is_cached = contents && file_is_complete(contents->file) &&
                     !folders_have_changed(call->ops->tree, call->node);
    if (contents && is_for_reading(open->info.flags) && (!is_cached || contents->is_prefetched))
        prefetch_note_open(call->ops->upkeep, &call->caller, call->node, contents->is_prefetched);
    bool wants_check = !handle && is_cached && is_for_reading(open->info.flags) &&
                       is_worth_deferring(call->node) &&
                       (contents_freshness(call->ops->tree, call->node) == EXPIRED ||
                        !folders_vouch_for(call->ops->tree, call->node));
    tree_unlock(call->ops->tree);
    int error = !contents ? -ENOMEM : wants_check ? defer_after_check(open, &handle) : 0;
    if (!error && !handle)
        error = open_with_descriptor(open, &handle);
    /* The kernel found this node just before we unlinked it, and may want to create it. */
    if (error)
        return error == -ENOENT ? -ESTALE : error;
    node_await_size(call->ops->tree, call->node, true);
    fuse_req_t request = call_take(call);
    tree_lock(call->ops->tree);
    reply_open(call->ops, request, handle, &open->info);
    return 0;
}

void op_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct ops *ops = ops_of(request);
    struct caller caller = caller_of(request);
    if (is_control_id(id)) {
        control_open(request, id, info);
        return;
    }
    tree_lock(ops->tree);
    struct node *node = tree_node(ops->tree, id);
    bool is_hit =
        is_at_hand(ops, node, info->flags) && contents_freshness(ops->tree, node) != EXPIRED;
    if (is_hit)
        note_cached_open(ops, node, &caller);
    struct handle *handle = is_hit ? defer_open(ops, node, info->flags, &caller) : NULL;
    if (handle) {
        reply_open(ops, request, handle, info);
        return;
    }
    tree_unlock(ops->tree);
    struct open_call *open = call_create(
        request, id, NULL, info->flags & O_TRUNC ? CALL_CHANGE : CALL_QUERY, sizeof(*open));
    if (!open)
        return;
    open->info = *info;
    open->call.fall_back = is_hit ? defer_for_outage : NULL;
    call_submit(&open->call, run_open);
}

static bool is_nameless(const struct open_call *create)
{
    return (create->info.flags & O_TMPFILE) == O_TMPFILE;
}

/* A plug-in must hear of a truncation, so a name that appeared outside takes an ordinary open. */
static int refuse_for_plugin(const struct open_call *create, int directory_fd)
{
    if (is_nameless(create))
        return -EOPNOTSUPP; /* it could not judge writes to a file without a path */
    int fd = (create->info.flags & (O_TRUNC | O_EXCL)) == O_TRUNC
                 ? backing_step(directory_fd, create->name)
                 : -ENOENT;
    backing_release(fd);
    return fd < 0 ? 0 : -ESTALE;
}

/* Returns a descriptor number. */
static int create_in_backing(struct open_call *create)
{
    struct call *call = &create->call;
    int flags = create->info.flags & (BACKING_OPEN_FLAGS | O_EXCL);
    struct change change = {
        .op = {.kind = CREMA_OP_CREATE, .mode = create->mode & ~call->caller.umask},
        .place = {.parent = call->node, .name = create->name},
    };
    struct resolved directory;

    int fd = resolve(call->ops->resolver, call->node, 0, &directory, NULL);
    if (fd < 0)
        return fd;
    if (!call->ops->checker->plugin || !(fd = refuse_for_plugin(create, directory.fd))) {
        fd = change_begin(call->ops->checker, &change, &call->caller);
        if (fd == 0)
            fd = backing_create(directory.fd, create->name,
                                flags | (is_nameless(create) ? O_TMPFILE : O_CREAT),
                                caller_apply_umask(&call->caller, create->mode));
        change_end(&change, fd < 0 ? fd : 0);
    }
    resolved_release(&directory);
    name_expire(call->ops->checker, call->node, create->name);
    return fd == -ELOOP ? -ESTALE : fd;
}

static int find_created(struct open_call *create, const struct status *status, struct found *found)
{
    struct call *call = &create->call;
    struct tree *tree = call->ops->tree;

    if (!S_ISREG(status->stat.st_mode))
        return -ESTALE;
    if (!is_nameless(create))
        return name_bind(call->ops->checker, call->node, create->name, status, found);
    tree_lock(tree);
    *found = (struct found){tree_add_node(tree, status), *status, 0};
    if (found->node)
        found->node->was_removed = true;
    tree_unlock(tree);
    return found->node ? 0 : -ENOMEM;
}

static int reply_created(struct open_call *create, struct descriptor *descriptor,
                         struct found *found)
{
    struct call *call = &create->call;
    struct ops *ops = call->ops;
    struct fuse_entry_param entry;
    struct handle *handle = NULL;

    tree_lock(ops->tree);
    struct contents *contents = node_contents(call->ops->checker, found->node);
    if (contents) {
        contents->empty_generation = file_generation(contents->file);
        handle = handle_create(
            ops->files, found->node, create->info.flags, &call->caller,
            (struct opened){descriptor_get(descriptor), .generation = contents->empty_generation});
    }
    if (handle) {
        describe_handle(ops, handle, &create->info);
        describe_entry(ops->tree, found, &entry);
    }
    tree_unlock(ops->tree);
    if (handle && fuse_reply_create(call_take(call), &entry, &create->info) < 0) {
        handle_close(handle);
        forget_node(ops->tree, entry.ino, 1);
    }
    return handle ? 0 : -ENOMEM;
}

static int run_create(struct call *call)
{
    struct open_call *create = (struct open_call *)call;
    struct backing *backing = call->ops->backing;
    struct descriptor *descriptor = NULL;
    struct status status;
    struct found found;

    int fd = create_in_backing(create);
    if (fd < 0)
        return fd;
    /* The reply to a creation or a truncation has brought the attributes. */
    int error = create->info.flags & (O_EXCL | O_TRUNC)
                    ? backing_stat_since(backing, fd, clock_now_ns(), &status)
                    : backing_stat(backing, fd, &status);
    if (error)
        backing_release(fd);
    else
        error = backing_adopt_file(backing, fd, create->info.flags, status.traits, &descriptor);
    if (!error && !(error = find_created(create, &status, &found))) {
        error = status_same_inode(&status, &found.status)
                    ? reply_created(create, descriptor, &found)
                    : -ESTALE;
        node_put(call->ops->tree, found.node);
    }
    descriptor_put(descriptor);
    /* The kernel will want the folder's new attributes for its next permission check. */
    tree_lock(call->ops->tree);
    if (!error && call->node->status.traits->listing == LISTING_FILLS_CACHE)
        refresh_node(call->ops->upkeep, call->node);
    tree_unlock(call->ops->tree);
    prefetch_resume(call->ops->upkeep);
    return error;
}

/* Also gets O_TMPFILE: see kernel_dispatch. */
void op_create(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode,
               struct fuse_file_info *info)
{
    struct open_call *create =
        call_create(request, parent_id, NULL, CALL_CHANGE, sizeof(*create) + strlen(name) + 1);
    if (!create)
        return;
    create->info = *info;
    create->mode = mode;
    stpcpy(create->name, is_nameless(create) ? "." : name);
    call_submit(&create->call, run_create);
}

void op_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    (void)id;
    struct handle *handle = handle_get(ops_of(request)->files, info->fh);
    handle_close(handle);
    handle_put(handle);
    fuse_reply_err(request, 0);
}
