#include "fs/check.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/contents.h"
#include "fs/fact.h"
#include "fs/lending.h"
#include "fs/notify.h"
#include "fs/pin.h"
#include "fs/ruling.h"

/* A file that stays open this long gets a descriptor, so that it outlives an outside removal. */
#define READERLESS_NS SECOND_NS

struct refresh {
    struct job job;
    struct fs *fs;
    struct node *node;
    bool opens_reader;
};

/* Called with the tree's lock, as is the next. */
static bool is_overtaken(const struct node *node, const struct status *status)
{
    return node->changes > 0 || node->changed_ns >= status->asked_ns ||
           node->status.asked_ns > status->asked_ns;
}

static void take_status(struct fs *fs, struct node *node, const struct status *status)
{
    if (!status_same_version(&node->status, status))
        node->facts_from_ns = max_u64(node->facts_from_ns, status->asked_ns);
    tree_renumber_node(&fs->tree, node, status);
    node->status = *status;
    node->checked_ns = status->asked_ns;
}

/* Lets go of the tree's lock meanwhile. Returns whether pages were dropped. */
static bool judge_pages(struct contents *contents, const struct status *status, bool is_news)
{
    struct fs *fs = contents->fs;

    /* There a replaced file looks like an edited one, while our reader holds the old. */
    if (is_news && fs->backing->mount.names_identify && node_first_name(contents->node))
        contents_close_reader(contents);
    tree_unlock(&fs->tree);
    bool dropped = file_observe(contents->file, status);
    tree_lock(&fs->tree);
    if (dropped) {
        notify_drop_pages_locked(contents);
        lending_end(contents);
    }
    return dropped;
}

void node_observe(struct fs *fs, struct node *node, const struct status *status)
{
    tree_lock(&fs->tree);
    struct contents *contents = node->contents;
    bool is_news = !is_overtaken(node, status) && !status_same_version(&node->status, status);
    bool grows = contents && is_news && status->stat.st_size > node->status.stat.st_size;
    bool resizes = contents && is_news && status->stat.st_size != node->status.stat.st_size;
    bool dropped = contents && judge_pages(contents, status, is_news);

    /*
     * A larger size must not reach the kernel while it has the old last page, padded with zeros.
     * Our own growth drops nothing, and waits for no size: this may be the stat that sends it.
     */
    if (grows)
        notify_await(contents, dropped);
    bool is_taken = !is_overtaken(node, status);
    if (is_taken)
        take_status(fs, node, status);
    /* After an invalidation the kernel ignores the size in replies that it was waiting for. */
    if ((resizes && dropped) || (is_taken && contents && contents->kernel.doubts_size))
        notify_size(contents);
    if (grows)
        notify_await(contents, dropped);
    tree_unlock(&fs->tree);
}

int node_check(struct fs *fs, struct node *node, struct status *status)
{
    struct pin pin;
    int error = pin_node(fs, node, &pin, status);
    if (error)
        return error;
    pin_release(&pin);
    node_observe(fs, node, status);
    return 0;
}

int node_check_or_recall(struct fs *fs, struct node *node, struct status *status)
{
    int error = node_check(fs, node, status);
    if (!error)
        return 0;
    tree_lock(&fs->tree);
    /* A size from before our own writes would be wrong, not just old. */
    bool is_sound = node->checked_ns || !S_ISREG(node->status.stat.st_mode);
    if (is_sound && may_serve_stale(fs, error)) {
        *status = node->status;
        error = 0;
    }
    tree_unlock(&fs->tree);
    return error;
}

static void run_refresh(struct job *job)
{
    struct refresh *refresh = container_of(job, struct refresh, job);
    struct fs *fs = refresh->fs;
    struct node *node = refresh->node;
    struct status status;

    int error = 0;
    if (!refresh->opens_reader)
        error = node_check_or_recall(fs, node, &status);
    else
        contents_ensure_reader(node->contents);

    tree_lock(&fs->tree);
    node->is_refreshing = false;
    struct contents *contents = node->contents;
    tree_unlock(&fs->tree);
    /* The kernel would go on serving what we can no longer vouch for. */
    if (error && contents && freshness(fs, node, file_checked_ns(contents->file)) == EXPIRED)
        notify_drop_pages(contents);
    node_put(fs, node);
    free(refresh);
}

static bool start_refresh(struct fs *fs, struct node *node, bool opens_reader)
{
    struct refresh *refresh =
        node->is_refreshing || fs->is_stopping ? NULL : malloc(sizeof(*refresh));
    if (!refresh)
        return false;
    *refresh = (struct refresh){.fs = fs, .node = node, .opens_reader = opens_reader};
    node->is_refreshing = true;
    node->references++;
    workers_submit(fs->call_workers, &refresh->job, run_refresh);
    return true;
}

void node_refresh(struct fs *fs, struct node *node)
{
    start_refresh(fs, node, false);
}

static bool is_check_due(const struct contents *contents)
{
    const struct fs *fs = contents->fs;
    struct validity validity = open_file_validity(fs, contents->node);
    /* Early by a tick, and by time for the stat and the kernel, so that a change shows in ttl. */
    validity.ttl_ns /= 2;
    validity.ttl_ns -= min_u64(validity.ttl_ns, FS_TICK_NS / 2);
    return (contents->kernel.has_pages || contents->node->ttl_ns) &&
           freshness_within(fs, file_checked_ns(contents->file), validity) != FRESH;
}

void check_open_files(struct fs *fs)
{
    uint64_t now_ns = clock_now_ns();

    tree_lock(&fs->tree);
    list_for_each (link, &fs->open_contents) {
        struct contents *contents = container_of(link, struct contents, open_link);
        if (contents->readerless_ns && now_ns >= contents->readerless_ns + READERLESS_NS) {
            struct descriptor *held = contents_any_descriptor(contents);
            if (held || start_refresh(fs, contents->node, true))
                contents->readerless_ns = 0;
            descriptor_put(held);
        }
        if (is_check_due(contents) || contents->kernel.doubts_size)
            node_refresh(fs, contents->node);
        ruling_review(contents);
        lending_review(contents);
    }
    tree_unlock(&fs->tree);
}

static void expire(struct node *node, enum change_kind kind)
{
    node->checked_ns = 0;
    /* Such a handle only tells files apart together with a version, which our change outdates. */
    if (!node->status.has_lasting_handle)
        node->status.handle_hash = 0;
    /* The kernel asks for file capabilities before each cached write, and a write removes them. */
    if (kind != CHANGE_DATA || facts_may_show_capability(node))
        node->facts_from_ns = clock_now_ns();
}

void own_change_begin(struct fs *fs, struct own_change *change, struct node *node,
                      enum change_kind kind)
{
    *change = (struct own_change){.node = node, .kind = kind};
    if (!node)
        return;
    tree_lock(&fs->tree);
    bool ends_file =
        kind == CHANGE_REMOVAL && node->status.stat.st_nlink <= 1 && !node_is_open(node);
    struct contents *contents = ends_file ? NULL : node->contents;
    tree_unlock(&fs->tree);

    if (contents) {
        struct status status;
        change->file = contents->file;
        if (file_wants_check_before_change(change->file, kind == CHANGE_DATA) &&
            node_check(fs, node, &status) < 0) {
            file_discard(change->file);
            notify_drop_pages(contents);
        }
        file_begin_change(change->file, &change->in_file);
    }
    tree_lock(&fs->tree);
    node->changes++;
    expire(node, kind);
    tree_unlock(&fs->tree);
}

void own_change_end(struct fs *fs, struct own_change *change)
{
    struct node *node = change->node;
    if (!node)
        return;
    if (change->file)
        file_end_change(change->file, &change->in_file);
    tree_lock(&fs->tree);
    node->changes--;
    node->changed_ns = clock_now_ns();
    expire(node, change->kind);
    tree_unlock(&fs->tree);
    /* Where a stat costs next to nothing, each write is a burst of its own. */
    struct status status;
    if (change->kind == CHANGE_DATA && !backing_is_remote(fs->backing))
        node_check(fs, node, &status);
}
