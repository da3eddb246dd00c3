#include "fs/notify.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>

#include "fs/pin.h"

#define FILE_END UINT64_MAX
/* Bounded, because the kernel may in turn be waiting for the thread that waits. */
#define LONGEST_AWAIT_NS (200 * MILLISECOND_NS)

struct name_doubt {
    struct job job;
    struct fuse_session *session;
    uint64_t parent_id;
    char name[];
};

struct lease_end {
    struct job job;
    struct fs *fs;
    struct node *node;
};

/* Called with the tree's lock, which it lets go of meanwhile. */
static void send_range(struct contents *contents, uint64_t start, uint64_t end)
{
    if (!contents->kernel.has_pages)
        return;
    contents->kernel.sendings++;
    if (start == 0 && end == FILE_END)
        contents->kernel.given_bytes = 0;
    tree_unlock(&contents->fs->tree);
    fuse_lowlevel_notify_inval_inode(contents->fs->session, contents->node->id, (off_t)start,
                                     end == FILE_END ? 0 : (off_t)(end - start));
    tree_lock(&contents->fs->tree);
    contents->kernel.sendings--;
    contents->kernel.sent_ns = clock_now_ns();
    pthread_cond_broadcast(&contents->fs->invalidation_sent);
}

/* The kernel ignores an answer that overlaps a change. Returns whether another try might help. */
static bool ask_for_size(const char *path)
{
    struct statx told, kept;
    if (statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_FORCE_SYNC, STATX_SIZE, &told) < 0 ||
        statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_DONT_SYNC, STATX_SIZE, &kept) < 0)
        return backing_is_outage(-errno);
    return kept.stx_size != told.stx_size;
}

/*
 * Mappings, asynchronous reads and copy_file_range go by the size that the kernel last heard, and
 * never ask again. No notification carries a size, so we stat the file through our own mount.
 * Called with the tree's lock, which it lets go of meanwhile.
 */
static void send_size(struct contents *contents)
{
    struct fs *fs = contents->fs;

    contents->kernel.owes_size = false;
    contents->kernel.is_sending_size = true;
    char *path =
        node_is_open(contents->node) ? node_path(&fs->tree, contents->node, fs->mount_point) : NULL;
    tree_unlock(&fs->tree);
    bool wants_retry = path && !fs->is_stopping && ask_for_size(path);
    free(path);
    tree_lock(&fs->tree);
    contents->kernel.doubts_size |= wants_retry;
    contents->kernel.is_sending_size = false;
    pthread_cond_broadcast(&fs->invalidation_sent);
}

static bool has_work(const struct contents *contents)
{
    return (contents->kernel.is_stale || contents->kernel.owes_size) && contents->kernel.holds == 0;
}

static void run_invalidation(struct job *job)
{
    struct contents *contents = container_of(job, struct contents, kernel.job);
    struct tree *tree = &contents->fs->tree;

    tree_lock(tree);
    while (has_work(contents)) {
        if (contents->kernel.is_stale) {
            contents->kernel.is_stale = false;
            send_range(contents, 0, FILE_END);
        } else {
            send_size(contents);
        }
    }
    contents->kernel.has_job = false;
    tree_unreference(tree, contents->node);
    tree_unlock(tree);
}

/* One job a file, so that a file whose reads hang ties up one thread. */
static void start_job(struct contents *contents)
{
    if (contents->kernel.has_job || !has_work(contents))
        return;
    contents->kernel.has_job = true;
    contents->node->references++;
    workers_submit(contents->fs->chore_workers, &contents->kernel.job, run_invalidation);
}

void notify_drop_pages_locked(struct contents *contents)
{
    contents->kernel.is_stale |= contents->kernel.has_pages;
    start_job(contents);
}

void notify_size(struct contents *contents)
{
    contents->kernel.doubts_size = false;
    contents->kernel.owes_size |= node_is_open(contents->node);
    start_job(contents);
}

bool notify_is_pending(const struct contents *contents)
{
    return contents->kernel.is_stale || contents->kernel.sendings > 0;
}

static bool is_size_pending(const struct contents *contents)
{
    return contents->kernel.owes_size || contents->kernel.is_sending_size;
}

void notify_await(struct contents *contents, bool with_size)
{
    struct fs *fs = contents->fs;
    uint64_t deadline_ns = clock_now_ns() + LONGEST_AWAIT_NS;
    while ((notify_is_pending(contents) || (with_size && is_size_pending(contents))) &&
           contents->kernel.holds == 0 &&
           clock_wait_until(&fs->invalidation_sent, &fs->tree.lock, deadline_ns))
        continue;
}

bool notify_hold(struct contents *contents)
{
    tree_lock(&contents->fs->tree);
    contents->kernel.holds++;
    bool is_sending = contents->kernel.sendings > 0;
    tree_unlock(&contents->fs->tree);
    return is_sending;
}

void notify_let_go(struct contents *contents)
{
    tree_lock(&contents->fs->tree);
    contents->kernel.holds--;
    start_job(contents);
    tree_unlock(&contents->fs->tree);
}

void notify_drop_pages(struct contents *contents)
{
    tree_lock(&contents->fs->tree);
    notify_drop_pages_locked(contents);
    tree_unlock(&contents->fs->tree);
}

void notify_drop_range_now(struct contents *contents, uint64_t start, uint64_t end)
{
    tree_lock(&contents->fs->tree);
    send_range(contents, start, end);
    tree_unlock(&contents->fs->tree);
}

void notify_drop_pages_now(struct contents *contents)
{
    notify_drop_range_now(contents, 0, FILE_END);
}

bool notify_was_sent_since(struct contents *contents, uint64_t time_ns)
{
    tree_lock(&contents->fs->tree);
    bool was_sent = contents->kernel.sendings > 0 || contents->kernel.sent_ns >= time_ns;
    tree_unlock(&contents->fs->tree);
    return was_sent;
}

void notify_drop_attributes(struct fs *fs, const struct node *node)
{
    fuse_lowlevel_notify_inval_inode(fs->session, node->id, -1, 0);
}

void notify_doubt_node(struct fs *fs, struct node *node)
{
    tree_lock(&fs->tree);
    if (node->contents) {
        node->contents->kernel.doubts_size |= node_is_open(node);
        notify_drop_pages_locked(node->contents);
    }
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

static void expire_name(struct fuse_session *session, uint64_t parent_id, const char *name)
{
#if FUSE_VERSION < FUSE_MAKE_VERSION(3, 16)
    int error = fuse_lowlevel_notify_expire_entry(session, parent_id, name, strlen(name),
                                                  FUSE_LL_EXPIRE_ONLY);
#else
    int error = fuse_lowlevel_notify_expire_entry(session, parent_id, name, strlen(name));
#endif
    if (error == -ENOSYS)
        fuse_lowlevel_notify_inval_entry(session, parent_id, name, strlen(name));
}

static const struct entry *name_at(const struct node *node, unsigned position)
{
    const struct list *link = node->names.next;
    for (; link != &node->names && position > 0; position--)
        link = link->next;
    return link == &node->names ? NULL : container_of(link, struct entry, name_link);
}

static bool kernel_knows(const struct fs *fs, const struct node *node)
{
    return fs->session && (node->lookups > 0 || node == fs->tree.root);
}

void notify_end_leases_now(struct fs *fs, struct node *node)
{
    const struct entry *entry;
    if (kernel_knows(fs, node))
        notify_drop_attributes(fs, node);
    for (unsigned i = 0; kernel_knows(fs, node) && (entry = name_at(node, i)); i++) {
        char name[PATH_MAX];
        uint64_t parent_id = entry->parent->id;
        snprintf(name, sizeof(name), "%s", entry->name);
        tree_unlock(&fs->tree);
        expire_name(fs->session, parent_id, name);
        tree_lock(&fs->tree);
    }
}

static void run_lease_end(struct job *job)
{
    struct lease_end *end = container_of(job, struct lease_end, job);
    tree_lock(&end->fs->tree);
    notify_end_leases_now(end->fs, end->node);
    tree_unreference(&end->fs->tree, end->node);
    tree_unlock(&end->fs->tree);
    free(end);
}

void notify_end_leases(struct fs *fs, struct node *node)
{
    struct lease_end *end = kernel_knows(fs, node) ? malloc(sizeof(*end)) : NULL;
    if (!end)
        return;
    *end = (struct lease_end){.fs = fs, .node = node};
    node->references++;
    workers_submit(fs->chore_workers, &end->job, run_lease_end);
}
