#include "check/attach.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "backing/calls.h"
#include "check/load.h"
#include "check/opening.h"
#include "check/relocate.h"
#include "meta/identity.h"

enum {
    SUCCESSOR_TRIES = 3 /* each one after the first means that the name was given away again */
};

/* On a local disk it saves too little, unless ttl=forever asks. An empty file may be a lock file.
 */
bool deferral_suits(const struct node *node)
{
    return ((node->status.traits->is_remote && !status_hides_inode_reuse(&node->status)) ||
            node->ttl_ns >= FOREVER_NS) &&
           node->status.stat.st_size > 0 &&
           (uint64_t)node->status.stat.st_size <= MAX_SNAPSHOT_BYTES;
}

/* Other backings answer by name, or their server may forget a file that another host removed. */
bool deferral_lacks_xattrs(const struct node *node)
{
    const struct traits *traits = node->status.traits;
    bool keeps_xattrs = !traits->is_remote || (traits->identity == IDENTITY_BY_NUMBER &&
                                               !node->status.is_numbered_by_name);
    return keeps_xattrs && deferral_suits(node) && !xattrs_are_known(node);
}

static int open_uncached(struct checker *checker, struct handle *handle, int path_fd,
                         struct opened *opened)
{
    tree_lock(checker->tree);
    const struct traits *traits = handle->node->status.traits;
    tree_unlock(checker->tree);
    *opened = (struct opened){.generation = GENERATION_NONE};
    int error = backing_adopt_file(checker->backing, backing_reopen(path_fd, O_RDONLY), O_RDONLY,
                                   traits, &opened->descriptor);
    tree_lock(checker->tree);
    node_claim_descriptor(handle->node, opened->descriptor);
    tree_unlock(checker->tree);
    return error;
}

/* Whatever has the name that a superseded node has given away. It is not judged, nor cached. */
static int open_successor(struct checker *checker, struct handle *handle, struct opened *opened)
{
    struct tree *tree = checker->tree;
    struct resolved resolved;
    int error = -ESTALE;

    for (int tries = 0; error == -ESTALE && tries < SUCCESSOR_TRIES; tries++) {
        tree_lock(tree);
        struct node *node = node_get(node_successor(tree, handle->node));
        tree_unlock(tree);
        if (!node)
            return -ESTALE;
        error = resolve(checker->resolver, node, RESOLVE_NAME_ONLY, &resolved, NULL);
        node_put(tree, node);
        if (error)
            continue;
        error = open_uncached(checker, handle, resolved.fd, opened);
        resolved_release(&resolved);
    }
    return error;
}

/* Whether going on in this file cannot mix two. Gives -ESTALE if it could. */
static int compare_start(struct descriptor *descriptor, const struct snapshot *snapshot)
{
    size_t size = snapshot_size(snapshot);
    char *bytes = malloc(2 * size + 1);
    int result = bytes ? descriptor_read(descriptor, bytes, size, 0) : -ENOMEM;
    bool is_same = result >= 0 &&
                   (size_t)result == snapshot_read(snapshot, bytes + size, size, 0) &&
                   memcmp(bytes, bytes + size, size) == 0;
    free(bytes);
    return result < 0 ? result : is_same ? 0 : -ESTALE;
}

/* Without a descriptor nothing kept the inode number from being reused, so it is no proof. */
static int prove_same_file(struct checker *checker, struct handle *handle, struct opened opened)
{
    const struct node *node = handle->node;
    struct opened before = handle_opened(handle);

    descriptor_put(before.descriptor);
    tree_lock(checker->tree);
    bool was_edited = !node->status.is_numbered_by_name && !node_is_superseded(node) &&
                      handle->first_handle_hash &&
                      handle->first_handle_hash == node->status.handle_hash;
    tree_unlock(checker->tree);
    if (was_edited || opened.generation == before.generation ||
        before.generation == GENERATION_NONE)
        return 0;
    struct snapshot *snapshot = handle_snapshot(handle);
    int error = snapshot ? compare_start(opened.descriptor, snapshot) : -ESTALE;
    snapshot_put(snapshot);
    return error;
}

/* A number can be reused, so the file must also start as it did. */
static int open_renamed(struct checker *checker, struct handle *handle, struct opened *opened)
{
    struct snapshot *snapshot = handle_snapshot(handle);
    int fd = snapshot ? find_renamed_file(checker, handle->node, handle->folder_id) : -ESTALE;
    int error = fd < 0 ? fd : open_uncached(checker, handle, fd, opened);
    if (!error && (error = compare_start(opened->descriptor, snapshot)))
        descriptor_retire(opened->descriptor);
    tree_lock(checker->tree);
    if (!error) /* the failed look-up has made a FUSE client forget the file */
        node_forget_fuse_handle(handle->node);
    tree_unlock(checker->tree);
    backing_release(fd);
    snapshot_put(snapshot);
    return error;
}

static int open_and_attach(struct checker *checker, struct handle *handle, bool takes_any_version)
{
    const struct credentials *previous = credentials_in_use();
    struct credentials opener = credentials_of(&handle->opener, true);
    struct opened opened;

    handle->contents->own_opens++;
    opener.is_background = true;
    credentials_use(&opener);
    int error = (handle->recovery ? open_for_recovery : open_for_background)(
        checker, handle->node, handle->flags, &opened);
    bool is_renamed =
        error == -ESTALE && !handle->recovery && open_renamed(checker, handle, &opened) == 0;
    if (error == -ESTALE && !handle->recovery)
        error = is_renamed ? 0 : open_successor(checker, handle, &opened);
    credentials_use(previous);
    free(opener.groups);
    if (!error && !takes_any_version && !is_renamed &&
        (error = prove_same_file(checker, handle, opened)))
        descriptor_retire(opened.descriptor);
    if (error)
        handle_note_failed_open(handle, error);
    else
        handle_attach(handle, opened);
    handle->contents->own_opens--;
    return error;
}

/* A file's recoveries take turns, since each may change its mode for a moment. */
static int attach(struct checker *checker, struct handle *handle, bool takes_any_version)
{
    if (!handle->recovery)
        return open_and_attach(checker, handle, takes_any_version);
    lock_take(&checker->files->lock);
    contents_take_turn(handle->contents, TURN_TO_RECOVER);
    lock_release(&checker->files->lock);
    int error = handle->recovery ? open_and_attach(checker, handle, takes_any_version) : 0;
    lock_take(&checker->files->lock);
    contents_end_turn(handle->contents, TURN_TO_RECOVER);
    lock_release(&checker->files->lock);
    return error;
}

int attach_if_deferred(struct checker *checker, struct handle *handle)
{
    int error = handle_is_deferred(handle) ? attach(checker, handle, handle->recovery) : 0;
    return !handle_is_deferred(handle) || handle_reads_snapshot(handle) ? 0 : error;
}

void attach_all_below(struct checker *checker, struct node *node)
{
    struct open_files *files = checker->files;
    struct handle **handles = NULL;
    size_t count = 0;

    assert_held(&checker->tree->lock);
    if (node->open_count == 0 && node->child_count == 0)
        return;
    lock_take(&files->lock);
    list_for_each (link, &files->deferred_handles) {
        struct handle *handle = container_of(link, struct handle, deferred_link);
        void *longer = node_is_above(node, handle->node)
                           ? reallocarray((void *)handles, count + 1, sizeof(struct handle *))
                           : NULL;
        if (longer)
            (handles = (struct handle **)longer)[count++] = handle_hold(handle);
    }
    lock_release(&files->lock);
    if (count == 0)
        return;
    tree_unlock(checker->tree);
    for (size_t i = 0; i < count; i++) {
        attach_if_deferred(checker, handles[i]);
        handle_put(handles[i]);
    }
    free((void *)handles);
    tree_lock(checker->tree);
}

int attach_if_recovered(struct checker *checker, struct handle *handle)
{
    if (handle->recovery == RECOVERY_LOST)
        return -EIO;
    int error = handle->recovery ? attach(checker, handle, true) : 0;
    /* The release may have come first, if the caller was killed. */
    return !handle->recovery ? 0 : !error || backing_is_gone(error) ? -ESTALE : error;
}

int attach_any_version(struct checker *checker, struct handle *handle)
{
    struct descriptor *descriptor = handle_opened(handle).descriptor;
    descriptor_put(descriptor);
    return descriptor ? 0 : attach(checker, handle, true);
}
