#include "fs/pin.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "fs/contents.h"
#include "fs/path.h"

/* Tries after the first, when our own renames keep moving the node. */
enum {
    MAX_CHASES = 64
};

struct route {
    struct path path;
    uint64_t taken_ns;
};

bool node_matches(const struct fs *fs, const struct node *node, const struct status *status)
{
    const struct status *known = &node->status;
    const struct mount_facts *mount = &fs->backing->mount;
    if (node == fs->tree.root || status_same_inode(known, status))
        return true;
    /* Many remote filesystems number a file anew each time that their kernel has forgotten it. */
    if (!backing_is_remote(fs->backing) || (known->stat.st_mode ^ status->stat.st_mode) & S_IFMT ||
        status_shows_rebirth(known, status))
        return false;
    if (S_ISDIR(known->stat.st_mode) &&
        (mount->names_identify || known->asked_ns < fs->backing->found_ns))
        return true;
    return status_same_version(known, status) &&
           (mount->names_identify || !status_has_whole_seconds(status));
}

/* Waits until nothing on the way to the node is being moved. Returns when something last was. */
static uint64_t await_moves(struct tree *tree, const struct node *node)
{
    uint64_t moved_ns = 0;
    for (const struct node *step = node; step;) {
        if (step->moves) {
            pthread_cond_wait(&tree->move_ended, &tree->lock);
            step = node;
            continue;
        }
        moved_ns = max_u64(moved_ns, step->moved_ns);
        step = node_first_name(step) ? node_first_name(step)->parent : NULL;
    }
    return moved_ns;
}

static int take_route(struct tree *tree, const struct node *node, struct route *route)
{
    await_moves(tree, node);
    route->taken_ns = clock_now_ns();
    int error = path_make(tree, node, '\0', &route->path);
    if (error != -ENOENT)
        return error;
    if (node->was_replaced)
        tree->lost_race_ns = route->taken_ns;
    return node->was_removed && !node->was_replaced ? -ENOENT : -ESTALE;
}

char *node_path(struct tree *tree, const struct node *node, const char *top)
{
    struct path below;
    char *path;
    await_moves(tree, node);
    if (path_make(tree, node, '/', &below) < 0)
        return NULL;
    if (asprintf(&path, "%s/%s", top, below.text) < 0)
        path = NULL;
    free(below.text);
    return path;
}

/* Any name on the way may be the wrong one, and the kernel's next look-ups must find out which. */
static void distrust_route(struct node *node)
{
    struct entry *first = node_first_name(node);
    for (struct entry *entry = first; entry; entry = node_first_name(entry->parent))
        entry->checked_ns = 0;
    if (first)
        list_move_to_end(&node->names, &first->name_link);
}

static unsigned count_names(const struct node *node)
{
    unsigned names = 0;
    for (const struct list *link = node->names.next; link != &node->names; link = link->next)
        names++;
    return names;
}

static bool means_gone(int error)
{
    return error == -ENOENT || error == -ENOTDIR || error == -ESTALE || error == -ELOOP;
}

/* Returns a descriptor number, with `found` complete if `wants_stat` or if the inode differs. */
static int follow(struct fs *fs, const struct route *route, const struct status *known,
                  bool wants_stat, struct status *found)
{
    int fd = backing_walk(fs->backing, route->path.text, route->path.name_count);
    if (fd < 0)
        return fd;
    int error = backing_identify(fs->backing, fd, found);
    if (!error && (wants_stat || !status_same_inode(known, found)))
        error = backing_stat(fs->backing, fd, found);
    if (!error)
        return fd;
    close(fd);
    return error;
}

/* Called with the tree's lock. Gives -EAGAIN if a rename of ours got in the way. */
static int try_first_name(struct fs *fs, struct node *node, bool wants_stat, struct status *found)
{
    struct route route;
    int error = take_route(&fs->tree, node, &route);
    if (error)
        return error;
    struct status known = node->status;
    tree_unlock(&fs->tree);
    int fd = follow(fs, &route, &known, wants_stat, found);
    free(route.path.text);
    tree_lock(&fs->tree);

    if (fd < 0 && !means_gone(fd))
        return fd;
    bool is_same = fd >= 0 && status_same_inode(&known, found);
    bool was_moved = !is_same && await_moves(&fs->tree, node) >= route.taken_ns;
    if (is_same || (fd >= 0 && !was_moved && node_matches(fs, node, found))) {
        tree_renumber_node(&fs->tree, node, found);
        return fd;
    }
    if (fd >= 0)
        close(fd); /* O_PATH: nothing to wait for */
    if (was_moved)
        return -EAGAIN;
    distrust_route(node);
    return -ESTALE;
}

/* Called with the tree's lock. */
static int pin_locked(struct fs *fs, struct node *node, struct pin *pin, bool wants_stat,
                      struct status *found)
{
    for (unsigned chases = 0, failures = 0; chases <= MAX_CHASES;) {
        await_moves(&fs->tree, node);
        pin->shared = node->contents ? contents_any_descriptor(node->contents) : NULL;
        if (!pin->shared)
            pin->shared = descriptor_get(node->remains);
        pin->fd = pin->shared ? pin->shared->fd : try_first_name(fs, node, wants_stat, found);
        if (pin->fd == -EAGAIN)
            chases++;
        else if (pin->fd != -ESTALE || ++failures >= count_names(node))
            return pin->fd < 0 ? pin->fd : 0;
    }
    return -ESTALE;
}

int pin_node(struct fs *fs, struct node *node, struct pin *pin, struct status *status)
{
    struct status found;
    tree_lock(&fs->tree);
    int error = pin_locked(fs, node, pin, status != NULL, status ? status : &found);
    struct status known = node->status;
    tree_unlock(&fs->tree);
    if (error || !pin->shared || !status)
        return error;

    error = backing_stat(fs->backing, pin->fd, status);
    /* A backing that works by path answers for whichever file has the name now. */
    if (!error && !fs->backing->mount.names_identify && !status_same_inode(&known, status))
        error = -ESTALE;
    if (means_gone(error)) {
        tree_lock(&fs->tree);
        distrust_route(node);
        tree_unlock(&fs->tree);
        error = -ESTALE;
    }
    if (error)
        pin_release(pin);
    return error;
}

void pin_release(struct pin *pin)
{
    if (pin->shared)
        descriptor_put(pin->shared);
    else
        close(pin->fd);
}

int pin_open(struct fs *fs, struct pin *pin, int flags, struct descriptor **descriptor)
{
    int error = backing_adopt_file(fs->backing, fd_reopen(pin->fd, flags), descriptor);
    pin_release(pin);
    return error;
}

int node_open(struct fs *fs, struct node *node, int flags, struct descriptor **descriptor)
{
    struct pin pin;
    int error = pin_node(fs, node, &pin, NULL);
    return error ? error : pin_open(fs, &pin, flags, descriptor);
}
