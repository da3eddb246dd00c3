#include "fs/names.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/check.h"
#include "fs/lower.h"
#include "fs/notify.h"
#include "fs/ruling.h"
#include "fs/shortcut.h"

struct name_refresh {
    struct job job;
    struct fs *fs;
    struct node *parent;
    uint64_t node_id; /* that the name led to */
    char name[];
};

/*
 * A known inode number under a new name may be a hard link, a rename or a reused number.
 * A file is the same if its node can still be reached, and has that number there. A directory has
 * one name, so it must be gone from its old place, and something must rule out a reuse.
 */
static int compare_under_new_name(struct fs *fs, struct node *node, const struct status *status,
                                  bool *is_same)
{
    struct status current;
    int error = node_check(fs, node, &current);
    if (error && error != -ESTALE && error != -ENOENT && error != -EACCES)
        return error; /* a guess could split one file into two */
    if (!S_ISDIR(status->stat.st_mode)) {
        *is_same = !error && current.stat.st_nlink > 0 && status_same_inode(&current, status);
        return 0;
    }
    tree_lock(&fs->tree);
    bool keeps_mtime =
        !status_has_whole_seconds(status) &&
        timespec_to_ns(node->status.stat.st_mtim) == timespec_to_ns(status->stat.st_mtim);
    tree_unlock(&fs->tree);
    *is_same =
        error == -ESTALE && (status->birth_wall_ns || status->has_lasting_handle || keeps_mtime);
    return 0;
}

/* Called with the tree's lock, which it may let go of meanwhile. Gives a reference, or NULL. */
static int find_elsewhere(struct fs *fs, const struct node *parent, const struct status *status,
                          struct node **found)
{
    struct node *node = tree_find_inode(&fs->tree, status);
    bool is_same = false;
    if (!node || !status_same_inode(&node->status, status) || node_is_above(node, parent))
        return 0;
    node->references++;
    tree_unlock(&fs->tree);
    int error = compare_under_new_name(fs, node, status, &is_same);
    tree_lock(&fs->tree);
    if (is_same) {
        /* During a rename the kernel cannot move its old entry for a directory, and gives ESTALE.
         */
        const struct entry *old = S_ISDIR(status->stat.st_mode) ? node_first_name(node) : NULL;
        if (old)
            notify_doubt_name(fs, old->parent, old->name);
        *found = node;
        return 0;
    }
    if (!error)
        tree_unindex_node(&fs->tree, node);
    tree_unreference(&fs->tree, node);
    return error;
}

static bool leads_to(const struct fs *fs, const struct entry *entry, const struct status *status)
{
    return entry && entry->node && status && node_matches(fs, entry->node, status);
}

/* Called with the tree's lock. `status` is NULL for a missing name. */
static int bind_locked(struct fs *fs, struct node *parent, const char *name,
                       const struct status *status, uint64_t asked_ns, struct found *found)
{
    struct tree *tree = &fs->tree;
    struct entry *entry = tree_find_entry(tree, parent, name);
    struct node *elsewhere = NULL;
    if (status && !leads_to(fs, entry, status)) {
        int error = find_elsewhere(fs, parent, status, &elsewhere);
        if (error)
            return error;
        entry = tree_find_entry(tree, parent, name);
    }

    bool is_overtaken = entry && entry->checked_ns > asked_ns;
    found->name_checked_ns = is_overtaken ? entry->checked_ns : asked_ns;
    bool keeps_node = entry && (is_overtaken || leads_to(fs, entry, status));
    found->node = keeps_node ? entry->node : elsewhere;
    bool is_new = !found->node;
    if (found->node)
        found->node->references++;
    else if (status && !is_overtaken && !(found->node = tree_add_node(tree, status)))
        return -ENOMEM;
    if (!keeps_node && entry && entry->node) /* replaced or removed outside */
        lower_retire(fs, entry->node);
    if (!is_overtaken)
        tree_set_entry(tree, parent, name, found->node, asked_ns);
    if (is_new && found->node)
        ruling_apply(fs, found->node);
    ruling_note_move(fs, elsewhere);
    tree_unreference(tree, elsewhere);
    return found->node ? 0 : -ENOENT;
}

static int bind_name(struct fs *fs, struct node *parent, const char *name,
                     const struct status *status, uint64_t asked_ns, struct found *found)
{
    tree_lock(&fs->tree);
    int error = bind_locked(fs, parent, name, status, asked_ns, found);
    bool describes_node = !error && status && node_matches(fs, found->node, status);
    tree_unlock(&fs->tree);
    if (error)
        return error;
    if (describes_node) {
        found->status = *status;
        node_observe(fs, found->node, status);
    } else if ((error = node_check(fs, found->node, &found->status))) {
        node_put(fs, found->node);
    }
    return error;
}

int name_bind(struct fs *fs, struct node *parent, const char *name, const struct status *status,
              struct found *found)
{
    return bind_name(fs, parent, name, status, status->asked_ns, found);
}

int name_look_up(struct fs *fs, struct node *parent, int parent_fd, const char *name,
                 struct found *found)
{
    struct status status;
    uint64_t asked_ns = clock_now_ns();
    int fd = backing_step(parent_fd, name);
    int error = fd < 0 ? fd : backing_identify(fs->backing, fd, &status);
    if (!error)
        error = backing_stat(fs->backing, fd, &status);
    /* The descriptor keeps the inode number from being reused until the name is bound. */
    if (!error || error == -ENOENT)
        error = bind_name(fs, parent, name, error ? NULL : &status, asked_ns, found);
    if (fd >= 0)
        close(fd);
    return error;
}

int name_find(struct fs *fs, struct node *parent, const char *name, struct found *found)
{
    struct pin pin;
    int error = shortcut_pin_directory(fs, parent, &pin);
    if (error)
        return error;
    error = name_look_up(fs, parent, pin.fd, name, found);
    bool took_shortcut = pin.shared != NULL;
    pin_release(&pin);
    if (!error || !took_shortcut)
        return error;
    /* The directory may have been replaced outside, by one that has the name. */
    int walk_error = pin_node(fs, parent, &pin, NULL);
    if (!walk_error)
        pin_release(&pin);
    return walk_error ? walk_error : error;
}

void name_expire(struct fs *fs, const struct node *parent, const char *name)
{
    tree_lock(&fs->tree);
    struct entry *entry = tree_find_entry(&fs->tree, parent, name);
    if (entry)
        entry->checked_ns = 0;
    tree_unlock(&fs->tree);
}

enum freshness entry_freshness(const struct fs *fs, const struct entry *entry)
{
    if (!entry || entry->checked_ns <= (entry->node ? entry->node : entry->parent)->doubted_ns)
        return EXPIRED;
    if (!entry->node)
        return freshness_within(fs, entry->checked_ns,
                                ruling_missing(fs, entry->parent, entry->name));
    return freshness(fs, entry->node, min_u64(entry->checked_ns, entry->node->checked_ns));
}

static void run_refresh(struct job *job)
{
    struct name_refresh *refresh = container_of(job, struct name_refresh, job);
    struct fs *fs = refresh->fs;
    struct found found;

    if (name_find(fs, refresh->parent, refresh->name, &found) == 0)
        node_put(fs, found.node);
    tree_lock(&fs->tree);
    struct entry *entry = tree_find_entry(&fs->tree, refresh->parent, refresh->name);
    if (entry)
        entry->is_refreshing = false;
    /* A node without a name cannot be trimmed, so the kernel has to let go of it now. */
    if (entry && refresh->node_id && (!entry->node || entry->node->id != refresh->node_id))
        notify_doubt_name(fs, refresh->parent, refresh->name);
    tree_unreference(&fs->tree, refresh->parent);
    tree_unlock(&fs->tree);
    free(refresh);
}

void entry_refresh(struct fs *fs, struct entry *entry)
{
    size_t name_bytes = strlen(entry->name) + 1;
    struct name_refresh *refresh =
        entry->is_refreshing || fs->is_stopping ? NULL : malloc(sizeof(*refresh) + name_bytes);
    if (!refresh)
        return;
    refresh->fs = fs;
    refresh->parent = entry->parent;
    refresh->node_id = entry->node ? entry->node->id : 0;
    memcpy(refresh->name, entry->name, name_bytes);
    entry->parent->references++;
    entry->is_refreshing = true;
    workers_submit(fs->call_workers, &refresh->job, run_refresh);
}
