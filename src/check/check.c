#include "check/check.h"

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/supersede.h"
#include "kernel/lending.h"
#include "kernel/notify.h"

/* Releases the tree's lock meanwhile. */
static void await_kernel(struct tree *tree, struct contents *contents, bool with_size)
{
    tree_unlock(tree);
    page_cache_await(&contents->page_cache, with_size);
    tree_lock(tree);
}

static void observe_file(struct tree *tree, struct contents *contents, const struct status *status)
{
    struct node *node = contents->node;
    struct page_cache *kernel_copy = &contents->page_cache;
    off_t growth =
        node_outdates(node, status) ? 0 : status->stat.st_size - node->status.stat.st_size;
    bool is_proof = node->owed_proof;
    unsigned generation = file_generation(contents->file);

    tree_unlock(tree);
    bool dropped = file_observe(contents->file, status);
    if (!is_proof && generation != file_generation(contents->file))
        contents_end_recovery(contents);
    tree_lock(tree);
    if (dropped) {
        page_cache_drop(kernel_copy);
        lending_end(kernel_copy);
    }
    /*
     * A larger size must not reach the kernel while it has the old last page, padded with zeros.
     * Our own growth drops nothing, and waits for no size: this may be the stat that sends it.
     */
    if (growth > 0)
        await_kernel(tree, contents, dropped);
    bool is_taken = !node_outdates(node, status);
    if (is_taken)
        node_take_status(tree, node, status);
    /* After an invalidation the kernel ignores the size in replies that it was waiting for. */
    if ((growth && dropped) || (is_taken && kernel_copy->size == SIZE_IN_DOUBT))
        page_cache_send_size(kernel_copy);
    if (growth > 0)
        await_kernel(tree, contents, dropped);
}

void node_observe(struct checker *checker, struct node *node, const struct status *status)
{
    if (supersede_if_needed(checker, node, status))
        return;
    tree_lock(checker->tree);
    /* A compacted file's pages stay right for as long as the node has their version. */
    if (!status_same_version(&node->status, status) && node_expand(checker, node) < 0)
        node->checked_ns = 0;
    else if (node->contents)
        observe_file(checker->tree, node->contents, status);
    else if (!node_outdates(node, status))
        node_take_status(checker->tree, node, status);
    tree_unlock(checker->tree);
}

static void note_error(struct node *node, int error)
{
    /* A file has its contents before its first handle, and keeps them. */
    struct contents *contents = backing_is_gone(error) && node->open_count ? node->contents : NULL;
    if (!contents)
        return;
    contents->gone_ns = clock_now_ns();
    contents_bypass_all(contents);
}

static int stat_node(struct checker *checker, struct node *node, struct status *status)
{
    struct resolved resolved;
    if (node->open_count && stat_superseded(checker, node, status) == 0)
        return 0;
    int error = resolve(checker->resolver, node, 0, &resolved, status);
    if (!error)
        resolved_release(&resolved);
    note_error(node, error);
    return error;
}

int node_check(struct checker *checker, struct node *node, struct status *status)
{
    int error = stat_node(checker, node, status);
    if (!error)
        node_observe(checker, node, status);
    return error;
}

int node_stat_after_change(struct checker *checker, struct node *node, int fd,
                           struct status *status)
{
    tree_lock(checker->tree);
    uint64_t changed_ns = node->changed_ns;
    tree_unlock(checker->tree);
    return backing_stat_since(checker->backing, fd, changed_ns + 1, status);
}

int node_check_or_recall(struct checker *checker, struct node *node, struct status *status)
{
    int error = node_check(checker, node, status);
    if (!error)
        return 0;
    tree_lock(checker->tree);
    /* A size from before our own writes would be wrong, not just old. */
    bool is_sound = node->checked_ns || !S_ISREG(node->status.stat.st_mode);
    if (is_sound && may_serve_stale(checker, error)) {
        *status = node->status;
        error = 0;
    }
    tree_unlock(checker->tree);
    return error;
}

void node_check_for_lock(struct checker *checker, struct node *node)
{
    struct contents *contents = node->contents;
    struct file_change pause;
    struct status status;

    file_pause(contents->file, &pause);
    int error = stat_node(checker, node, &status);
    bool dropped = file_resume(contents->file, &pause, error ? NULL : &status);
    if (error)
        file_discard(contents->file);
    else
        node_observe(checker, node, &status);
    if (error || dropped || page_cache_is_stale(&contents->page_cache))
        page_cache_drop_now(&contents->page_cache, 0, FILE_END);
    notify_drop_attributes(checker->kernel, node);
}
