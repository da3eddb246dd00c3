/* What cremactl can have done to a file or a folder. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "check/apply_rules.h"
#include "check/attach.h"
#include "check/check.h"
#include "check/load.h"
#include "check/opening.h"
#include "control/control.h"
#include "kernel/lending.h"
#include "kernel/notify.h"
#include "meta/path.h"
#include "open/tier_names.h"

enum {
    WARM_TRIES = 3 /* each one after the first means that the file changed under us */
};

/* Work on a node and on all that is below it. */
struct subtree_work {
    struct control *control;
    const struct node *top;
    struct control_file *request;
    /* Called with the tree's lock, which it may release meanwhile. */
    void (*act)(struct control *control, struct node *node);
};

static struct file_holdings holdings_of(struct control *control, const struct node *node)
{
    uint64_t size = node->status.stat.st_size;
    if (node->contents)
        return file_holdings(node->contents->file);
    return (struct file_holdings){
        size, .resident_bytes = min_u64(size, node_resident_bytes(control->files, node))};
}

static void add_status(struct control *control, const struct node *node, struct control_file *sums)
{
    if (!S_ISREG(node->status.stat.st_mode))
        return;
    struct file_holdings held = holdings_of(control, node);
    sums->file_count++;
    sums->size_bytes += held.size_bytes;
    sums->resident_bytes += held.resident_bytes;
    sums->pinned_bytes += held.pinned_bytes;
    sums->kernel_bytes += held.lent_bytes;
    sums->disk_bytes += tier_bytes_on_disk(control->files, node);
    sums->flags |=
        (held.pinned_bytes ? CONTROL_IS_PINNED : 0) | (node->is_uncached ? CONTROL_IS_UNCACHED : 0);
}

static int report(struct control *control, const struct node *node, struct control_file *request)
{
    tree_lock(control->tree);
    add_status(control, node, request);
    tree_unlock(control->tree);
    return 0;
}

/* Makes sure of a regular file whose pages, if it has any, are known to be good. */
static int check_file(struct control *control, struct node *node, bool needs_contents)
{
    struct status status;
    tree_lock(control->tree);
    mode_t mode = node->status.stat.st_mode;
    bool is_expired = !node->checked_ns || contents_freshness(control->tree, node) == EXPIRED;
    tree_unlock(control->tree);
    if (!S_ISREG(mode))
        return S_ISDIR(mode) ? -EISDIR : -EINVAL;
    int error = is_expired ? node_check_or_recall(control->checker, node, &status) : 0;
    tree_lock(control->tree);
    if (!error && needs_contents && !node_contents(control->checker, node))
        error = -ENOMEM;
    tree_unlock(control->tree);
    return error;
}

int control_status(struct control *control, struct node *node, struct control_file *request)
{
    int error = check_file(control, node, false);
    return error ? error : report(control, node, request);
}

static int warm_once(struct control *control, struct node *node, const struct control_file *request,
                     bool is_retry)
{
    struct file *file = node->contents->file;
    struct opened opened;
    if (file_is_uncached(file) || request->offset >= file_size(file))
        return 0;
    int error = open_for_cache(control->checker, node, &opened);
    if (error)
        return error;
    error = file_warm(file, opened.descriptor, opened.generation, request->offset, request->length,
                      is_retry);
    tree_lock(control->tree);
    bool lacks_xattrs = deferral_lacks_xattrs(node);
    tree_unlock(control->tree);
    if (lacks_xattrs)
        xattrs_load(control->checker, node, opened.descriptor->fd);
    descriptor_retire(opened.descriptor);
    return error;
}

int control_warm(struct control *control, struct node *node, struct control_file *request)
{
    struct status status;
    int error = request->length > MAX_REQUEST_BYTES ? -EINVAL : check_file(control, node, true);
    if (error)
        return error;
    error = warm_once(control, node, request, false);
    for (int tries = 1; error == -EAGAIN && tries < WARM_TRIES; tries++)
        if (!(error = node_check(control->checker, node, &status)))
            error = warm_once(control, node, request, true);
    if (error && error != -EAGAIN)
        return error;
    request->flags |= error ? CONTROL_KEEPS_CHANGING : 0;
    return report(control, node, request);
}

int control_pin(struct control *control, struct node *node, struct control_file *request)
{
    int error = check_file(control, node, true);
    if (!error)
        error = file_pin(node->contents->file);
    return error ? error : report(control, node, request);
}

static bool visit(struct node *node, void *context)
{
    const struct subtree_work *work = context;
    if (node_is_above(work->top, node)) {
        add_status(work->control, node, work->request);
        work->act(work->control, node);
    }
    return !work->control->kernel->pools->is_stopping;
}

static int act_on_subtree(struct control *control, struct node *node, struct control_file *request,
                          void (*act)(struct control *control, struct node *node))
{
    struct subtree_work work = {control, node, request, act};
    tree_lock(control->tree);
    if (node->child_count > 0)
        tree_visit(control->tree, visit, &work);
    else
        visit(node, &work);
    if (S_ISDIR(node->status.stat.st_mode) && store_tiers(control->store))
        request->flags |= CONTROL_WANTS_WALK;
    tree_unlock(control->tree);
    return 0;
}

static void unpin(struct control *control, struct node *node)
{
    if (!node->contents)
        return;
    struct file *file = node->contents->file;
    tree_unlock(control->tree);
    file_unpin(file);
    tree_lock(control->tree);
}

int control_unpin(struct control *control, struct node *node, struct control_file *request)
{
    return act_on_subtree(control, node, request, unpin);
}

static void evict(struct control *control, struct node *node)
{
    node_expand(control->checker, node);
    struct contents *contents = node->contents;
    if (contents) {
        tree_unlock(control->tree);
        file_discard(contents->file);
        file_unpin(contents->file);
        page_cache_drop_now(&contents->page_cache, 0, FILE_END);
        tree_lock(control->tree);
        lending_end(&contents->page_cache);
    }
    tier_forget_node(control->files, node);
    tree_drop_attributes(control->tree, node);
    node_expire(node);
    node->evicted_ns = clock_now_ns();
    notify_end_leases(control->kernel, node);
}

int control_evict(struct control *control, struct node *node, struct control_file *request)
{
    return act_on_subtree(control, node, request, evict);
}

/* Returns false for a file that has gone. */
static bool describe_hot_file(struct control *control, const struct hot_file *hot,
                              struct control_hot_file *shown)
{
    const struct node *node = tree_node(control->tree, hot->file_id);
    struct path path;

    if (!node || path_make(control->tree, node, '/', &path) < 0)
        return false;
    struct file_holdings held = holdings_of(control, node);
    *shown = (struct control_hot_file){hot->read_bytes_a_second, hot->missed_bytes_a_second,
                                       held.size_bytes, held.resident_bytes, ""};
    size_t kept_bytes = min_u64(path.bytes, sizeof(shown->path));
    memcpy(shown->path, path.text + path.bytes - kept_bytes, kept_bytes);
    free(path.text);
    return true;
}

void control_hottest(struct control *control, struct control_hot_files *hottest)
{
    struct hot_file files[CONTROL_HOTTEST_FILES];
    unsigned count = heat_hottest(store_heat(control->store), files, COUNT_OF(files));
    tree_lock(control->tree);
    for (unsigned i = 0; i < count; i++)
        hottest->count += describe_hot_file(control, &files[i], &hottest->files[hottest->count]);
    tree_unlock(control->tree);
}
