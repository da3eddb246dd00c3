#include "fs/notify.h"

#include <stdlib.h>
#include <string.h>

#define FILE_END UINT64_MAX

struct name_doubt {
    struct job job;
    struct fuse_session *session;
    uint64_t parent_id;
    char name[];
};

/* Called with the tree's lock, which it lets go of meanwhile. */
static void send_range(struct contents *contents, uint64_t start, uint64_t end)
{
    if (!contents->kernel_has_pages)
        return;
    contents->sendings++;
    tree_unlock(&contents->fs->tree);
    fuse_lowlevel_notify_inval_inode(contents->fs->session, contents->node->id, (off_t)start,
                                     end == FILE_END ? 0 : (off_t)(end - start));
    tree_lock(&contents->fs->tree);
    contents->sendings--;
}

static void run_invalidation(struct job *job)
{
    struct contents *contents = container_of(job, struct contents, invalidation_job);
    struct tree *tree = &contents->fs->tree;

    tree_lock(tree);
    while (contents->stale_end > 0 && contents->holds == 0) {
        uint64_t end = contents->stale_end;
        contents->stale_end = 0;
        send_range(contents, contents->stale_start, end);
    }
    contents->has_job = false;
    tree_unreference(tree, contents->node);
    tree_unlock(tree);
}

/* One job a file, so that a file whose reads hang ties up one thread. */
static void start_job(struct contents *contents)
{
    if (contents->has_job || contents->holds > 0 || contents->stale_end == 0)
        return;
    contents->has_job = true;
    contents->node->references++;
    workers_submit(contents->fs->chore_workers, &contents->invalidation_job, run_invalidation);
}

static void queue_range(struct contents *contents, uint64_t start, uint64_t end)
{
    if (!contents->kernel_has_pages)
        return;
    contents->stale_start = contents->stale_end ? min_u64(contents->stale_start, start) : start;
    contents->stale_end = max_u64(contents->stale_end, end);
    start_job(contents);
}

bool notify_is_pending(const struct contents *contents)
{
    return contents->stale_end > 0 || contents->sendings > 0;
}

bool notify_hold(struct contents *contents)
{
    tree_lock(&contents->fs->tree);
    contents->holds++;
    bool is_sending = contents->sendings > 0;
    tree_unlock(&contents->fs->tree);
    return is_sending;
}

void notify_let_go(struct contents *contents)
{
    tree_lock(&contents->fs->tree);
    contents->holds--;
    start_job(contents);
    tree_unlock(&contents->fs->tree);
}

void notify_drop_range(struct contents *contents, uint64_t start, uint64_t end)
{
    tree_lock(&contents->fs->tree);
    queue_range(contents, start, end);
    tree_unlock(&contents->fs->tree);
}

void notify_drop_pages(struct contents *contents)
{
    notify_drop_range(contents, 0, FILE_END);
}

void notify_drop_pages_locked(struct contents *contents)
{
    queue_range(contents, 0, FILE_END);
}

void notify_drop_pages_now(struct contents *contents)
{
    tree_lock(&contents->fs->tree);
    send_range(contents, 0, FILE_END);
    tree_unlock(&contents->fs->tree);
}

void notify_drop_attributes(struct fs *fs, const struct node *node)
{
    fuse_lowlevel_notify_inval_inode(fs->session, node->id, -1, 0);
}

void notify_doubt_node(struct fs *fs, struct node *node)
{
    tree_lock(&fs->tree);
    if (node->contents)
        notify_drop_pages_locked(node->contents);
    tree_unlock(&fs->tree);
    notify_drop_attributes(fs, node);
}

static void run_name_doubt(struct job *job)
{
    struct name_doubt *doubt = container_of(job, struct name_doubt, job);
    fuse_lowlevel_notify_inval_entry(doubt->session, doubt->parent_id, doubt->name,
                                     strlen(doubt->name));
    free(doubt);
}

void notify_doubt_name(struct fs *fs, const struct node *parent, const char *name)
{
    struct name_doubt *doubt = malloc(sizeof(*doubt) + strlen(name) + 1);
    if (!doubt) /* then the kernel's timeout has to do */
        return;
    doubt->session = fs->session;
    doubt->parent_id = parent->id;
    stpcpy(doubt->name, name);
    workers_submit(fs->chore_workers, &doubt->job, run_name_doubt);
}
