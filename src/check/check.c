#include "check/check.h"

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/supersede.h"
#include "kernel/lending.h"
#include "kernel/notify.h"
#include "open/watch.h"

/* With `pause`, the stat was made under file_pause. Returns whether the pages were dropped. */
static bool observe_file(struct tree *tree, struct contents *contents, const struct status *status,
                         struct file_change *pause)
{
    struct node *node = contents->node;
    struct page_cache *kernel_copy = &contents->page_cache;
    uint64_t old_size = file_size(contents->file), size = status->stat.st_size;
    uint64_t refresh_ns = refresh_after_ns(tree, node->ttl_ns);
    bool is_recovery_check = node->recovery_check;
    unsigned generation = file_generation(contents->file);

    page_cache_begin_check(kernel_copy, old_size, size);
    tree_unlock(tree);
    bool dropped = pause ? file_resume(contents->file, pause, status, refresh_ns)
                         : file_observe(contents->file, status, refresh_ns);
    if (!is_recovery_check && generation != file_generation(contents->file))
        contents_end_recovery(contents);
    tree_lock(tree);
    bool is_taken = !node_outdates(node, status);
    if (is_taken)
        node_take_status(tree, node, status);
    page_cache_end_check(kernel_copy, dropped,
                         (dropped && size != old_size) ||
                             (is_taken && kernel_copy->size == SIZE_IN_DOUBT));
    if (dropped)
        lending_end(kernel_copy);
    if (dropped && size != old_size)
        watch_note_change(contents);
    return dropped;
}

void node_observe(struct checker *checker, struct node *node, const struct status *status)
{
    if (supersede_if_needed(checker, node, status))
        return;
    tree_lock(checker->tree);
    /* A compacted file's pages stay right for as long as the node has their version. */
    if (!status_same_version(&node->status, status) && node_expand(checker, node) < 0)
        node_expire(node);
    else if (node->contents)
        observe_file(checker->tree, node->contents, status, NULL);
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
    contents_bypass(contents, true);
}

static int stat_node(struct checker *checker, struct node *node, struct status *status)
{
    struct resolved resolved;
    if (node->open_count && stat_superseded(checker, node, status) == 0)
        return 0;
    int error = resolve(checker->resolver, node, RESOLVE_NO_AUTOMOUNT, &resolved, status);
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
    bool dropped = false;
    if (error) {
        file_resume(contents->file, &pause, NULL, 0);
        file_discard(contents->file);
    } else if (supersede_if_needed(checker, node, &status)) {
        file_resume(contents->file, &pause, NULL, 0);
    } else {
        tree_lock(checker->tree);
        dropped = observe_file(checker->tree, contents, &status, &pause);
        tree_unlock(checker->tree);
    }
    if (error || dropped || page_cache_is_stale(&contents->page_cache))
        page_cache_drop_now(&contents->page_cache, 0, FILE_END);
    page_cache_await(&contents->page_cache, true);
    notify_drop_attributes(checker->kernel, node);
}

void node_await_size(struct tree *tree, struct node *node, bool until_sent)
{
    tree_lock(tree);
    struct contents *contents = node->contents;
    tree_unlock(tree);
    if (contents)
        page_cache_await(&contents->page_cache, until_sent);
}
