#include "kernel/notify.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fuse.h>
#include <stdlib.h>
#include <string.h>

#include "meta/identity.h"
#include "meta/path.h"

enum {
    EXPIRE_ONLY_MINOR = 38, /* Linux 6.2 */
    PRUNE_MINOR = 45,       /* Linux 6.18 */
    NOTIFY_PRUNE = 9
};

/* A copy, for use after the tree's lock is released. */
struct kernel_name {
    uint64_t parent_id, node_id, inode;
    char text[PATH_MAX];
};

struct notify_job {
    struct job job;
    struct quota_path path; /* of the folder whose lock it needs */
    struct kernel *kernel;
    struct node *node;
    uint64_t parent_id;
    char name[];
};

bool notify_would_hang(const struct node *folder)
{
    return folder->folder->hung_ns + 2 * STALL_NS > clock_awake_ns();
}

/* Waiting for the folder's lock in the kernel would shut out every look-up that comes later. */
static void await_folder(struct kernel *kernel, uint64_t folder_id)
{
    for (bool hangs = true; hangs && !kernel->pools->is_stopping;) {
        tree_lock(kernel->tree);
        const struct node *folder = tree_node(kernel->tree, folder_id);
        hangs = folder && notify_would_hang(folder);
        tree_unlock(kernel->tree);
        if (hangs)
            clock_sleep(HOUSEKEEPING_TICK_NS);
    }
}

static void invalidate(struct kernel *kernel, uint64_t parent_id, const char *name)
{
    await_folder(kernel, parent_id);
    fuse_lowlevel_notify_inval_entry(kernel->connection.session, parent_id, name, strlen(name));
}

static void invalidate_unless_busy(struct kernel *kernel, const struct kernel_name *name)
{
    if (!busy_includes(&kernel->busy, kernel->connection.device, name->text, name->inode))
        invalidate(kernel, name->parent_id, name->text);
}

static void expire_name(struct kernel *kernel, const struct kernel_name *name)
{
    struct fuse_session *session = kernel->connection.session;
    size_t length = strlen(name->text);
    int error = -ENOSYS; /* an older kernel would ignore the flag, and invalidate */
    await_folder(kernel, name->parent_id);
    if (kernel->connection.minor_version >= EXPIRE_ONLY_MINOR)
#if FUSE_VERSION < FUSE_MAKE_VERSION(3, 16)
        error = fuse_lowlevel_notify_expire_entry(session, name->parent_id, name->text, length,
                                                  FUSE_LL_EXPIRE_ONLY);
#else
        error = fuse_lowlevel_notify_expire_entry(session, name->parent_id, name->text, length);
#endif
    if (error == -ENOSYS)
        invalidate_unless_busy(kernel, name);
}

static void copy_name(const struct dentry *entry, struct kernel_name *name)
{
    name->parent_id = entry->parent->id;
    name->node_id = entry->node ? entry->node->id : 0;
    name->inode = entry->node ? node_shown_inode(entry->node) : 0;
    snprintf(name->text, sizeof(name->text), "%s", entry->name);
}

static bool kernel_knows(const struct kernel *kernel, const struct node *node)
{
    assert_held(&kernel->tree->lock);
    return kernel->connection.session && (node->lookups > 0 || node == kernel->tree->root);
}

void notify_drop_attributes(struct kernel *kernel, const struct node *node)
{
    fuse_lowlevel_notify_inval_inode(kernel->connection.session, node->id, -1, 0);
}

/* A look-up of the new path makes the kernel move its entry, with the programs that work in it. */
static void move_entry(const struct notify_job *notify)
{
    struct kernel *kernel = notify->kernel;
    struct kernel_name old = {.parent_id = notify->parent_id};
    struct statx found;

    snprintf(old.text, sizeof(old.text), "%s", notify->name);
    tree_lock(kernel->tree);
    old.inode = node_shown_inode(notify->node);
    char *path = path_below(kernel->tree, notify->node, kernel->connection.mount_point);
    tree_unlock(kernel->tree);
    int error =
        !path || kernel->pools->is_stopping
            ? -ECANCELED
            : or_errno(statx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW | AT_STATX_DONT_SYNC, 0, &found));
    free(path);
    /* It may have been renamed again, and dropping the old name would make getcwd fail in it. */
    if (error == -ENOENT)
        expire_name(kernel, &old);
    else if (error)
        invalidate(kernel, old.parent_id, old.text);
}

/* With a node alone it ends leases, with a name alone it drops that, and with both it is a move. */
static void run_job(struct job *job)
{
    struct notify_job *notify = container_of(job, struct notify_job, job);
    struct kernel *kernel = notify->kernel;
    if (!notify->parent_id) {
        tree_lock(kernel->tree);
        notify_end_leases(kernel, notify->node);
        tree_unlock(kernel->tree);
    } else if (notify->node) {
        move_entry(notify);
    } else {
        invalidate(kernel, notify->parent_id, notify->name);
    }
    node_put(kernel->tree, notify->node);
    free(notify);
}

/* Without memory, the kernel's timeout has to do. */
static void start_job(struct kernel *kernel, struct node *node, uint64_t parent_id,
                      const char *name)
{
    struct notify_job *notify = malloc(sizeof(*notify) + strlen(name) + 1);
    if (!notify)
        return;
    *notify = (struct notify_job){.kernel = kernel, .node = node_get(node), .parent_id = parent_id};
    stpcpy(notify->name, name);
    const struct dentry *own = parent_id ? NULL : node_first_name(node);
    notify->path.leaf = quota_id(own ? own->parent->id : parent_id);
    workers_submit_for(kernel->pools->jobs, &notify->path, &notify->job, run_job);
}

void notify_drop_name(struct kernel *kernel, const struct node *parent, const char *name)
{
    start_job(kernel, NULL, parent->id, name);
}

void notify_move(struct kernel *kernel, struct node *node, const struct dentry *old)
{
    if (kernel_knows(kernel, node))
        start_job(kernel, node, old ? old->parent->id : ROOT_ID, old ? old->name : "");
}

void notify_end_leases_later(struct kernel *kernel, struct node *node)
{
    if (kernel_knows(kernel, node))
        start_job(kernel, node, 0, "");
}

static const struct dentry *name_at(const struct node *node, unsigned position)
{
    const struct list *link = node->names.next;
    for (; link != &node->names && position > 0; position--)
        link = link->next;
    return link == &node->names ? NULL : container_of(link, struct dentry, name_link);
}

void notify_end_leases(struct kernel *kernel, struct node *node)
{
    const struct dentry *entry;
    struct kernel_name name;
    if (kernel_knows(kernel, node))
        notify_drop_attributes(kernel, node);
    for (unsigned i = 0; kernel_knows(kernel, node) && (entry = name_at(node, i)); i++) {
        copy_name(entry, &name);
        tree_unlock(kernel->tree);
        expire_name(kernel, &name);
        tree_lock(kernel->tree);
    }
}

/* Drops the node's names that nothing uses, which only the kernel can tell for sure. */
static bool prune(struct kernel *kernel, uint64_t node_id)
{
    struct {
        struct fuse_out_header header;
        uint32_t count, padding;
        uint64_t spare, node_id;
    } message = {{.len = sizeof(message), .error = NOTIFY_PRUNE}, .count = 1, .node_id = node_id};
    return writev(kernel->connection.notify_fd, &(struct iovec){&message, sizeof(message)}, 1) > 0;
}

void notify_evict_name(struct kernel *kernel, struct dentry *entry)
{
    bool can_prune = kernel->connection.minor_version >= PRUNE_MINOR;
    bool is_known = entry->node && kernel_knows(kernel, entry->node);
    /* A missing name that the kernel remembers would keep its directory from being pruned. */
    bool holds_parent = can_prune && !entry->node && kernel_knows(kernel, entry->parent) &&
                        entry->parent != kernel->tree->root;
    struct kernel_name name;

    copy_name(entry, &name);
    if (is_known)
        entry->is_leaving = true;
    else
        tree_remove_entry(kernel->tree, entry);
    tree_unlock(kernel->tree);
    if (holds_parent)
        invalidate(kernel, name.parent_id, name.text);
    else if (is_known && !(can_prune && prune(kernel, name.node_id)))
        invalidate_unless_busy(kernel, &name);
    tree_lock(kernel->tree);
}
