#include "fs/steer_file.h"

#include <errno.h>

#include "fs/check.h"
#include "fs/fact.h"
#include "fs/lending.h"
#include "fs/lower.h"
#include "fs/notify.h"

enum {
    WARM_TRIES = 3 /* each one after the first means that the file shrank under us */
};

/* Work on a node and on all that is below it. */
struct errand {
    struct fs *fs;
    const struct node *top;
    struct steer_file *steer;
    /* Called with the tree's lock, which it may let go of meanwhile. */
    void (*act)(struct fs *fs, struct node *node);
};

/* Called with the tree's lock. */
static void add_status(struct fs *fs, const struct node *node, struct steer_file *steer)
{
    struct file_holdings held = {0};
    if (!S_ISREG(node->status.stat.st_mode))
        return;
    if (node->contents)
        file_get_holdings(node->contents->file, &held);
    steer->file_count++;
    steer->size_bytes += node->contents ? held.size_bytes : (uint64_t)node->status.stat.st_size;
    steer->resident_bytes += held.resident_bytes;
    steer->pinned_bytes += held.pinned_bytes;
    steer->kernel_bytes += held.lent_bytes;
    steer->disk_bytes += lower_bytes_on_disk(fs, node);
    steer->flags |=
        (held.pinned_bytes ? STEER_IS_PINNED : 0) | (node->is_uncached ? STEER_IS_UNCACHED : 0);
}

static int report(struct fs *fs, const struct node *node, struct steer_file *steer)
{
    tree_lock(&fs->tree);
    add_status(fs, node, steer);
    tree_unlock(&fs->tree);
    return 0;
}

/* Makes sure of a regular file whose pages, if it has any, are known to be good. */
static int check_file(struct fs *fs, struct node *node)
{
    struct status status;
    tree_lock(&fs->tree);
    mode_t mode = node->status.stat.st_mode;
    bool is_expired = !node->checked_ns || contents_freshness(fs, node) == EXPIRED;
    tree_unlock(&fs->tree);
    if (!S_ISREG(mode))
        return S_ISDIR(mode) ? -EISDIR : -EINVAL;
    return is_expired ? node_check_or_recall(fs, node, &status) : 0;
}

static int find_contents(struct fs *fs, struct node *node, struct contents **contents)
{
    int error = check_file(fs, node);
    if (error)
        return error;
    tree_lock(&fs->tree);
    *contents = contents_of(fs, node);
    tree_unlock(&fs->tree);
    return *contents ? 0 : -ENOMEM;
}

int steer_status(struct fs *fs, struct node *node, struct steer_file *steer)
{
    int error = check_file(fs, node);
    return error ? error : report(fs, node, steer);
}

static int warm_once(struct contents *contents, const struct steer_file *steer)
{
    struct descriptor *reader;
    if (file_is_uncached(contents->file) || steer->offset >= file_size(contents->file))
        return 0;
    int error = contents_open_reader(contents, &reader);
    if (error)
        return error;
    error = file_warm(contents->file, reader, steer->offset, steer->length);
    descriptor_put(reader);
    return error;
}

int steer_warm(struct fs *fs, struct node *node, struct steer_file *steer)
{
    struct contents *contents;
    struct status status;

    int error = steer->length > MAX_REQUEST_BYTES ? -EINVAL : find_contents(fs, node, &contents);
    if (error)
        return error;
    error = warm_once(contents, steer);
    for (int tries = 1; error == -EAGAIN && tries < WARM_TRIES; tries++)
        if (!(error = node_check(fs, node, &status)))
            error = warm_once(contents, steer);
    return error ? error : report(fs, node, steer);
}

int steer_pin(struct fs *fs, struct node *node, struct steer_file *steer)
{
    struct contents *contents;
    int error = find_contents(fs, node, &contents);
    if (!error && (error = file_pin(contents->file)) == -ENOSPC) {
        store_recall_loans(fs->store, 0);
        error = file_pin(contents->file);
    }
    return error ? error : report(fs, node, steer);
}

static bool visit(struct node *node, void *context)
{
    const struct errand *errand = context;
    if (node_is_above(errand->top, node)) {
        add_status(errand->fs, node, errand->steer);
        errand->act(errand->fs, node);
    }
    return !errand->fs->is_stopping;
}

static int run_errand(struct fs *fs, struct node *node, struct steer_file *steer,
                      void (*act)(struct fs *fs, struct node *node))
{
    struct errand errand = {fs, node, steer, act};
    tree_lock(&fs->tree);
    if (node->child_count > 0)
        tree_visit(&fs->tree, visit, &errand);
    else
        visit(node, &errand);
    if (S_ISDIR(node->status.stat.st_mode) && store_tiers(fs->store))
        steer->flags |= STEER_WANTS_WALK;
    tree_unlock(&fs->tree);
    return 0;
}

static void unpin(struct fs *fs, struct node *node)
{
    if (!node->contents)
        return;
    struct file *file = node->contents->file;
    tree_unlock(&fs->tree);
    file_unpin(file);
    tree_lock(&fs->tree);
}

int steer_unpin(struct fs *fs, struct node *node, struct steer_file *steer)
{
    return run_errand(fs, node, steer, unpin);
}

static void evict(struct fs *fs, struct node *node)
{
    struct contents *contents = node->contents;
    if (contents) {
        tree_unlock(&fs->tree);
        file_discard(contents->file);
        file_unpin(contents->file);
        notify_drop_pages_now(contents);
        tree_lock(&fs->tree);
        lending_end(contents);
    }
    lower_forget(fs, node);
    facts_drop(&fs->tree, node);
    node->checked_ns = 0;
    node->doubted_ns = clock_now_ns();
    notify_end_leases_now(fs, node);
}

int steer_evict(struct fs *fs, struct node *node, struct steer_file *steer)
{
    return run_errand(fs, node, steer, evict);
}
