#include "open/handle.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/file.h>

#include "backing/calls.h"
#include "base/slots.h"
#include "kernel/lending.h"
#include "kernel/sampling.h"
#include "open/watch.h"

/* Most opens of small files end sooner. Others get a descriptor, and so follow the file. */
#define DEFERRAL_NS (50 * MILLISECOND_NS)
#define OPEN_RETRY_NS SECOND_NS

static struct handle *handle_at(struct list *link)
{
    return container_of(link, struct handle, link);
}

void handle_note_change(const struct handle *handle)
{
    struct handle_observer *observer = handle->files->observer;
    assert_held(&handle->files->lock);
    /* A call can outlast the release, and the id's slot may be another handle's by then. */
    if (observer && slots_get(handle->files->handles, handle->id))
        observer->on_change(observer, handle, false);
}

static void bypass_cache(struct handle *handle)
{
    handle->reader.generation = handle->opened.generation = GENERATION_NONE;
    handle_note_change(handle);
}

static bool may_attach(const struct handle *handle)
{
    return !handle->opened.descriptor && !list_is_empty(&handle->link) &&
           handle->recovery != RECOVERY_LOST;
}

static void set_opened(struct handle *handle, struct opened opened)
{
    descriptor_retire(handle->opened.descriptor);
    watch_begin(handle->contents);
    handle->opened = opened;
    handle->reader.generation = opened.may_hide_size ? GENERATION_NONE : opened.generation;
    handle->known_size = file_size(handle->contents->file);
    handle->attach_due_ns = clock_now_ns() + DEFERRAL_NS;
    if (opened.descriptor) {
        list_remove(&handle->deferred_link);
        handle->recovery = RECOVERY_NONE;
        snapshot_put(handle->snapshot);
        handle->snapshot = NULL;
    } else {
        list_move_to_end(&handle->files->deferred_handles, &handle->deferred_link);
    }
    handle_note_change(handle);
}

static bool take_id(struct handle *handle, uint64_t id)
{
    struct slots *handles = handle->files->handles;
    handle->id = id ? id : slots_add(handles, handle);
    return id ? slots_restore(handles, id, handle) : handle->id != 0;
}

static struct file_group group_of(const struct dentry *name)
{
    return (struct file_group){name->parent->id, name_kind(name->name)};
}

/* `id` is 0 for a new one. */
static struct handle *add_handle(struct open_files *files, uint64_t id, struct node *node,
                                 int flags, const struct caller *opener, struct opened opened)
{
    struct contents *contents = node ? node->contents : NULL;
    const struct dentry *name = node ? node_first_name(node) : NULL;
    struct handle *handle = malloc(sizeof(*handle));

    assert_held(&files->tree->lock);
    if (handle)
        *handle = (struct handle){.files = files,
                                  .node = node,
                                  .contents = contents,
                                  .opener = *opener,
                                  .folder_id = name ? name->parent->id : 0,
                                  .first_handle_hash = node ? node->status.handle_hash : 0,
                                  .references = 1,
                                  .flags = flags,
                                  .reader.group = name ? group_of(name) : (struct file_group){0}};
    if (!handle || !take_id(handle, id)) {
        descriptor_retire(opened.descriptor);
        free(handle);
        return NULL;
    }
    list_init(&handle->link);
    list_init(&handle->deferred_link);
    list_init(&handle->lock_ranges);
    if (node)
        node_get(node)->open_count++;
    if (contents) {
        node_claim_descriptor(node, opened.descriptor);
        if (list_is_empty(&contents->handles))
            list_move_to_end(&files->open_contents, &contents->link);
        list_append(&contents->handles, &handle->link);
        if ((flags & O_ACCMODE) == O_RDWR)
            contents->page_cache.may_be_dirty = true;
        set_opened(handle, opened);
        tree_note_change(files->tree, node); /* the kernel may get pages of it */
    } else {
        handle->opened = opened;
        handle_note_change(handle);
    }
    return handle;
}

struct handle *handle_restore(struct open_files *files, uint64_t id, struct node *node, int flags,
                              const struct caller *opener, struct opened opened)
{
    lock_take(&files->lock);
    struct handle *handle = add_handle(files, id, node, flags, opener, opened);
    lock_release(&files->lock);
    return handle;
}

struct handle *handle_create(struct open_files *files, struct node *node, int flags,
                             const struct caller *opener, struct opened opened)
{
    return handle_restore(files, 0, node, flags, opener, opened);
}

struct handle *handle_create_deferred(struct open_files *files, struct node *node, int flags,
                                      const struct caller *opener, struct snapshot *snapshot)
{
    struct opened none = {.generation = file_generation(node->contents->file)};
    lock_take(&files->lock);
    struct handle *handle = add_handle(files, 0, node, flags, opener, none);
    if (handle)
        handle->snapshot = snapshot;
    else
        snapshot_put(snapshot);
    lock_release(&files->lock);
    return handle;
}

struct handle *handle_hold(struct handle *handle)
{
    if (handle)
        handle->references++;
    return handle;
}

struct handle *handle_get(struct open_files *files, uint64_t id)
{
    /* No lock: the kernel does not release a handle while a request names it. */
    return handle_hold(slots_get(files->handles, id));
}

/* Returns whether it was the file's last handle. */
static bool leave_contents(struct handle *handle)
{
    struct contents *contents = handle->contents;
    list_remove(&handle->deferred_link);
    /* Now, although a call that has replied may hold the handle a moment longer. */
    descriptor_retire(descriptor_get(handle->opened.descriptor));
    contents->closing_ns = clock_now_ns();
    if (handle->holds_loan)
        lending_close(&contents->page_cache);
    /* It may have filled the kernel's copy with another file's bytes, and new opens would keep it.
     */
    if (handle->is_cached && !handle_is_current(handle))
        page_cache_drop(&contents->page_cache);
    list_remove(&handle->link);
    if (!list_is_empty(&contents->handles))
        return false;
    list_move_to_end(&handle->files->closed_contents, &contents->link);
    watch_end(contents);
    sampling_end(&contents->page_cache);
    lending_drop_unlent(&contents->page_cache);
    return true;
}

void handle_close(struct handle *handle)
{
    struct open_files *files = handle->files;

    tree_lock(files->tree);
    lock_take(&files->lock);
    if (files->observer)
        files->observer->on_change(files->observer, handle, true);
    slots_remove(files->handles, handle->id);
    bool was_last = handle->contents && leave_contents(handle);
    if (handle->node)
        handle->node->open_count--;
    lock_release(&files->lock);
    tree_unlock(files->tree);
    if (handle->contents)
        reader_end(&handle->reader, handle->contents->file, handle_is_writable(handle));
    if (was_last)
        file_abandon_readahead(handle->contents->file);
    handle_put(handle);
}

void handle_put(struct handle *handle)
{
    if (!handle || --handle->references > 0)
        return;
    descriptor_put(handle->opened.descriptor);
    descriptor_retire(handle->overwriter);
    for (struct list *range; (range = list_pop(&handle->lock_ranges));)
        free(range);
    snapshot_put(handle->snapshot);
    attribute_put(handle->text);
    node_put(handle->files->tree, handle->node);
    free(handle);
}

bool handle_is_writable(const struct handle *handle)
{
    return (handle->flags & O_ACCMODE) != O_RDONLY;
}

bool handle_is_current(const struct handle *handle)
{
    return reader_is_current(&handle->reader, handle->contents->file);
}

bool handle_is_deferred(struct handle *handle)
{
    lock_take(&handle->files->lock);
    bool is_deferred = !list_is_empty(&handle->deferred_link) && may_attach(handle);
    lock_release(&handle->files->lock);
    return is_deferred;
}

bool handle_reads_snapshot(struct handle *handle)
{
    lock_take(&handle->files->lock);
    bool reads_snapshot = handle->snapshot && handle->reader.generation == GENERATION_NONE;
    lock_release(&handle->files->lock);
    return reads_snapshot;
}

struct opened handle_opened(struct handle *handle)
{
    lock_take(&handle->files->lock);
    struct opened opened = handle->opened;
    descriptor_get(opened.descriptor);
    lock_release(&handle->files->lock);
    return opened;
}

struct snapshot *handle_snapshot(struct handle *handle)
{
    lock_take(&handle->files->lock);
    struct snapshot *snapshot = snapshot_get(handle->snapshot);
    lock_release(&handle->files->lock);
    return snapshot;
}

void handle_attach(struct handle *handle, struct opened opened)
{
    lock_take(&handle->files->lock);
    /* The kernel's copy may have been filled from the snapshot. */
    if (handle->snapshot && handle->reader.generation == GENERATION_NONE)
        page_cache_drop(&handle->contents->page_cache);
    if (may_attach(handle))
        set_opened(handle, opened);
    else
        descriptor_retire(opened.descriptor);
    lock_release(&handle->files->lock);
}

void handle_note_failed_open(struct handle *handle, int error)
{
    lock_take(&handle->files->lock);
    handle->attach_due_ns = clock_now_ns() + OPEN_RETRY_NS;
    if (handle->snapshot && (backing_is_gone(error) || error == -EACCES || error == -EPERM))
        handle->reader.generation = GENERATION_NONE;
    if (handle->snapshot && backing_is_gone(error))
        list_remove(&handle->deferred_link);
    lock_release(&handle->files->lock);
}

struct opened handle_take_directory(struct handle *handle)
{
    lock_take(&handle->files->lock);
    struct opened opened = handle->opened;
    handle->opened.descriptor = NULL;
    lock_release(&handle->files->lock);
    return opened;
}

struct attribute *handle_text(struct handle *handle, struct attribute *replacement)
{
    lock_take(&handle->files->lock);
    if (replacement) {
        bool is_new = handle->text != replacement;
        attribute_put(handle->text);
        handle->text = replacement;
        if (is_new)
            handle_note_change(handle);
    }
    struct attribute *text = attribute_get(handle->text);
    lock_release(&handle->files->lock);
    return text;
}

void handle_set_cached(struct handle *handle)
{
    handle->is_cached = true;
    if (!handle->files->observer)
        return;
    lock_take(&handle->files->lock);
    handle_note_change(handle);
    lock_release(&handle->files->lock);
}

int handle_flock_detached(struct handle *handle, int operation)
{
    bool conflicts = false;
    lock_take(&handle->files->lock);
    handle->detached_flock = 0;
    list_for_each (link, &handle->contents->handles)
        conflicts |= handle_at(link)->detached_flock &&
                     (handle_at(link)->detached_flock | operation) & LOCK_EX;
    if (!conflicts && operation != LOCK_UN)
        handle->detached_flock = operation;
    lock_release(&handle->files->lock);
    return conflicts && operation != LOCK_UN ? -EAGAIN : 0;
}

void handle_set_lock_owner(struct handle *handle, bool owns_lock)
{
    lock_take(&handle->files->lock);
    handle->owns_lock = owns_lock;
    handle_note_change(handle);
    lock_release(&handle->files->lock);
}

/* A process's ranges may lie on another of its handles than the one that it asked through. */
bool handle_relies_on_lock(const struct handle *handle)
{
    return handle->owns_lock || (handle->uses_range_locks && handle->contents->has_range_locks);
}

/*
 * A FUSE daemon that opened its own file with O_APPEND appends every write, whatever F_SETFL has
 * done since. There a write at an offset needs a second descriptor to land in its place.
 */
int handle_writer(struct handle *handle, bool appends, bool is_writeback,
                  struct descriptor **writer)
{
    struct descriptor *own = *writer = handle_opened(handle).descriptor;
    enum identity kind = own->traits->identity;
    if (appends || !(handle->flags & O_APPEND) ||
        !(kind == IDENTITY_BY_NAME || (is_writeback && kind != IDENTITY_BY_INODE)))
        return 0;
    lock_take(&handle->files->lock);
    *writer = descriptor_get(handle->overwriter);
    lock_release(&handle->files->lock);
    int error =
        *writer ? 0 : descriptor_adopt(own->closer, backing_reopen(own->fd, O_WRONLY), writer);
    lock_take(&handle->files->lock);
    if (!error && !handle->overwriter) {
        handle->overwriter = descriptor_get(*writer);
        handle->overwriter->node_id = own->node_id;
        handle->overwriter->path = own->path;
    }
    lock_release(&handle->files->lock);
    descriptor_put(own);
    return error;
}

int handle_flush(struct handle *handle)
{
    lock_take(&handle->files->lock);
    struct descriptor *writers[] = {descriptor_get(handle->overwriter),
                                    descriptor_get(handle->opened.descriptor)};
    lock_release(&handle->files->lock);

    int error = 0;
    for (size_t i = 0; i < COUNT_OF(writers); i++) {
        int result = writers[i] && handle_is_writable(handle) ? descriptor_flush(writers[i]) : 0;
        error = error ? error : result;
        descriptor_put(writers[i]);
    }
    if (error)
        contents_discard(handle->contents);
    return error;
}

int handle_sync(struct handle *handle, bool data_only)
{
    struct descriptor *descriptor = handle_opened(handle).descriptor;
    int error = descriptor ? descriptor_sync(descriptor, data_only) : 0; /* or it is detached */
    descriptor_put(descriptor);
    if (error)
        contents_discard(handle->contents);
    return error;
}

struct handle_counts contents_count_handles_locked(struct contents *contents)
{
    struct handle_counts counts = {0};
    assert_held(&contents->files->lock);
    list_for_each (link, &contents->handles) {
        const struct handle *handle = handle_at(link);
        counts.cached += handle->is_cached;
        counts.unrecovered += handle->recovery != RECOVERY_NONE;
        counts.writers += handle_is_writable(handle);
        counts.attached += handle->opened.descriptor != NULL;
        counts.deferred += !list_is_empty(&handle->deferred_link);
        counts.bypassing +=
            (handle->opened.descriptor || handle->snapshot) && !handle_is_current(handle);
    }
    return counts;
}

struct handle_counts contents_count_handles(struct contents *contents)
{
    lock_take(&contents->files->lock);
    struct handle_counts counts = contents_count_handles_locked(contents);
    lock_release(&contents->files->lock);
    return counts;
}

bool contents_has_lost_lock(struct contents *contents)
{
    bool has_one = false;
    lock_take(&contents->files->lock);
    list_for_each (link, &contents->handles)
        has_one |= handle_at(link)->recovery == RECOVERY_LOST && handle_at(link)->owns_lock;
    lock_release(&contents->files->lock);
    return has_one;
}

struct descriptor *contents_descriptor(struct contents *contents, bool must_be_current)
{
    struct descriptor *found = NULL;
    lock_take(&contents->files->lock);
    list_for_each (link, &contents->handles)
        if (!found && (!must_be_current || handle_is_current(handle_at(link))))
            found = descriptor_get(handle_at(link)->opened.descriptor);
    lock_release(&contents->files->lock);
    return found;
}

void contents_bypass(struct contents *contents, bool with_writers)
{
    lock_take(&contents->files->lock);
    list_for_each (link, &contents->handles)
        if (handle_at(link)->opened.descriptor &&
            (with_writers || !handle_is_writable(handle_at(link))))
            bypass_cache(handle_at(link));
    lock_release(&contents->files->lock);
}

void contents_end_recovery(struct contents *contents)
{
    lock_take(&contents->files->lock);
    list_for_each (link, &contents->handles) {
        if (handle_at(link)->recovery == RECOVERY_DUE) {
            handle_at(link)->recovery = RECOVERY_LOST;
            handle_note_change(handle_at(link));
        }
    }
    lock_release(&contents->files->lock);
}

void open_files_note_remount(struct open_files *files, bool is_same_filesystem)
{
    lock_take(&files->lock);
    list_for_each (file, &files->open_contents) {
        list_for_each (link, &container_of(file, struct contents, link)->handles) {
            struct handle *handle = handle_at(link);
            const struct descriptor *old = handle->opened.descriptor;
            if (!old)
                continue;
            bypass_cache(handle);
            if (is_same_filesystem && !handle_is_writable(handle) && !old->has_flock &&
                !old->has_range_lock)
                set_opened(handle, (struct opened){0});
        }
    }
    lock_release(&files->lock);
}
