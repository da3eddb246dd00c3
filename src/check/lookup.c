#include "check/lookup.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/check.h"
#include "check/hidden.h"
#include "kernel/notify.h"
#include "meta/identity.h"
#include "meta/path.h"
#include "open/tier_names.h"

enum {
    LOOKUP_TRIES = 8 /* each one after the first means that the file was replaced meanwhile */
};

/* One answer of the backing. */
struct binding {
    struct checker *checker;
    struct node *parent;
    const char *name;
    const struct status *status; /* NULL for a missing name */
    uint64_t asked_ns;
    uint64_t renewed_ns; /* when the backing's client is known to have got the attributes, or 0 */
};

/* Whether the node is known under this name in another case. */
static bool has_alias(const struct binding *binding, const struct node *node)
{
    const struct dentry *alias = NULL;
    while ((alias = tree_next_alias(binding->checker->tree, binding->parent, binding->name, alias)))
        if (alias->node == node)
            return true;
    return false;
}

/*
 * A known inode number under a new name may be a hard link, a rename, another spelling or a reused
 * number. A file is the same if its node can still be reached, and has that number there. A
 * directory has one name, so it must be gone from its old place, and something must rule out a
 * reuse.
 */
static bool is_same_file(const struct binding *binding, const struct node *node, int check_error,
                         const struct status *checked)
{
    const struct status *status = binding->status;
    bool is_still_there =
        !check_error && checked->stat.st_nlink > 0 && status_same_inode(checked, status);
    if (is_still_there && has_alias(binding, node))
        return true;
    if (S_ISDIR(status->stat.st_mode))
        return check_error == -ESTALE &&
               node_may_have_moved(node, status, clock_wall_ns(), clock_now_ns());
    /*
     * rclone shows a renamed file under its old number for a second, and a new file gets
     * that too.
     */
    return is_still_there &&
           (status->traits->identity != IDENTITY_BY_NAME || status->stat.st_nlink > 1);
}

/* Releases the tree's lock meanwhile. Gives a reference, or NULL. */
static int find_elsewhere(const struct binding *binding, struct node **found)
{
    struct checker *checker = binding->checker;
    struct tree *tree = checker->tree;
    struct node *node = tree_find_inode(tree, binding->status);
    struct status checked;

    if (!node || !status_same_inode(&node->status, binding->status) ||
        node->status.asked_ns < tree->replaced_ns || node_is_above(node, binding->parent))
        return 0;
    node_get(node);
    tree_unlock(tree);
    int error = node_check(checker, node, &checked);
    tree_lock(tree);
    /* After any other error, a guess could split one file into two. */
    bool is_known = !error || error == -ESTALE || error == -ENOENT || error == -EACCES;
    if (is_known && is_same_file(binding, node, error, &checked)) {
        if (error)
            notify_move(checker->kernel, node, node_first_name(node));
        else if (has_alias(binding, node)) /* a removal by one spelling ends the others' too */
            notify_end_leases_later(checker->kernel, node);
        *found = node;
        return 0;
    }
    if (is_known)
        tree_unindex_node(tree, node);
    node_put(tree, node);
    return is_known ? 0 : error;
}

static bool leads_to(const struct tree *tree, const struct dentry *entry,
                     const struct status *status)
{
    return entry && entry->node && status && node_matches(tree, entry->node, status);
}

/* By something outside. `successor` is NULL for a removal. */
static void note_replacement(struct checker *checker, struct node *old,
                             const struct node *successor)
{
    tier_retire_node(checker->files, old);
    /* On a FUSE backing that has forgotten the file, this is also what an edit looks like. */
    if (successor && S_ISREG(old->status.stat.st_mode) && S_ISREG(successor->status.stat.st_mode) &&
        old->status.traits->identity != IDENTITY_BY_INODE &&
        old->status.stat.st_ino == successor->status.stat.st_ino)
        old->successor_id = successor->id;
}

/* Or both files would show one number for `ttl`, and mv and cp would take them for the same. */
static void take_number_from_renamed(struct tree *tree, uint64_t holder_id,
                                     const struct status *status)
{
    struct node *holder = status->traits->renumbers_late ? tree_node(tree, holder_id) : NULL;
    if (holder && node_first_name(holder) && holder->status.stat.st_ino == status->stat.st_ino)
        tree_take_number_from(tree, holder);
}

static int set_entry(const struct binding *binding, struct found *found)
{
    struct checker *checker = binding->checker;
    struct tree *tree = checker->tree;
    const struct status *status = binding->status;
    struct dentry *entry = tree_find_entry(tree, binding->parent, binding->name);
    struct node *elsewhere = NULL;
    uint64_t holder_id = 0; /* of the node that has this inode number so far */

    if (status && !leads_to(tree, entry, status)) {
        const struct node *holder = tree_find_inode(tree, status);
        holder_id = holder ? holder->id : 0;
        int error = find_elsewhere(binding, &elsewhere);
        if (error)
            return error;
        entry = tree_find_entry(tree, binding->parent, binding->name);
    }
    bool is_outdated = entry && entry->checked_ns > binding->asked_ns;
    bool keeps_node = entry && (is_outdated || leads_to(tree, entry, status));
    found->name_checked_ns = is_outdated ? entry->checked_ns : binding->asked_ns;
    found->node = node_get(keeps_node ? entry->node : elsewhere);
    bool is_new = !found->node && status && !is_outdated;
    if (is_new && !(found->node = tree_add_node(tree, status)))
        return -ENOMEM;
    if (!keeps_node && entry && entry->node)
        note_replacement(checker, entry->node, found->node);
    if (!is_outdated)
        tree_set_entry(tree, binding->parent, binding->name, found->node, binding->asked_ns);
    if (!is_outdated && !status)
        folder_note_missing(binding->parent, identity_in_use(), binding->asked_ns);
    if (is_new) {
        take_number_from_renamed(tree, holder_id, status);
        apply_rules(checker, found->node);
        note_stamp(checker, found->node);
    }
    apply_rules_after_move(checker, elsewhere);
    node_put(tree, elsewhere);
    return found->node ? 0 : -ENOENT;
}

/* Returns 1 if the name's node is another file than the one that was found. */
static int bind_name(const struct binding *binding, struct found *found)
{
    struct checker *checker = binding->checker;
    struct tree *tree = checker->tree;

    tree_lock(tree);
    int error = set_entry(binding, found);
    bool is_found_file =
        !error && binding->status && node_matches(tree, found->node, binding->status);
    tree_unlock(tree);
    if (error)
        return error;
    if (is_found_file) {
        found->status = *binding->status;
        node_observe(checker, found->node, binding->status);
    } else {
        error = node_check(checker, found->node, &found->status);
    }
    tree_lock(tree);
    bool is_superseded = node_is_superseded(found->node);
    tree_unlock(tree);
    if (!error && !is_superseded)
        return !is_found_file;
    node_put(tree, found->node);
    return error ? error : -ESTALE;
}

int name_bind(struct checker *checker, struct node *parent, const char *name,
              const struct status *status, struct found *found)
{
    int result = bind_name(
        &(struct binding){checker, parent, name, status, .asked_ns = status->asked_ns}, found);
    return result > 0 ? 0 : result;
}

/* Returns a reference, or NULL. */
static struct node *known_file(const struct binding *binding)
{
    struct tree *tree = binding->checker->tree;
    tree_lock(tree);
    const struct dentry *entry = tree_find_entry(tree, binding->parent, binding->name);
    struct node *node = entry && entry->node && S_ISREG(entry->node->status.stat.st_mode)
                            ? node_get(entry->node)
                            : NULL;
    tree_unlock(tree);
    return node;
}

static int stat_found(const struct binding *binding, int fd, struct status *status,
                      struct orphan *orphan)
{
    struct checker *checker = binding->checker;
    int error = backing_identify(checker->backing, fd, status);
    if (!error && orphan && S_ISREG(status->stat.st_mode)) {
        orphan->error = backing_adopt_file(checker->backing, backing_reopen(fd, O_RDONLY), O_RDONLY,
                                           status->traits, &orphan->descriptor);
        error = orphan->error == -ESTALE ? -ESTALE : 0;
    }
    if (error)
        return error;
    if (binding->renewed_ns)
        return backing_stat_since(checker->backing, fd, binding->renewed_ns, status);
    struct node *known = status->traits->check_must_open ? known_file(binding) : NULL;
    error = resolver_stat(checker->resolver, known, fd, status);
    node_put(checker->tree, known);
    return error;
}

static int look_up_once(struct binding binding, int parent_fd, struct found *found,
                        struct orphan *orphan)
{
    struct status status;
    int fd = backing_step(parent_fd, binding.name);
    int result = fd < 0 ? fd : stat_found(&binding, fd, &status, orphan);
    /* The descriptor keeps the inode number from being reused until the name is bound. */
    binding.status = result ? NULL : &status;
    if (!result || result == -ENOENT)
        result = bind_name(&binding, found);
    backing_release(fd);
    if (result && orphan) {
        descriptor_retire(orphan->descriptor);
        *orphan = (struct orphan){0};
    }
    return result;
}

static int look_up(struct binding binding, int parent_fd, struct found *found,
                   struct orphan *orphan)
{
    int result = look_up_once(binding, parent_fd, found, orphan);
    for (int tries = 1; tries < LOOKUP_TRIES && (result == -ESTALE || (result > 0 && orphan));
         tries++) {
        if (result > 0)
            node_put(binding.checker->tree, found->node);
        binding.asked_ns = clock_now_ns();
        binding.renewed_ns = 0;
        result = look_up_once(binding, parent_fd, found, orphan);
    }
    return result > 0 ? 0 : result;
}

int name_look_up(struct checker *checker, struct node *parent, int parent_fd, const char *name,
                 bool is_new_file, struct found *found)
{
    uint64_t now_ns = clock_now_ns();
    return look_up((struct binding){checker, parent, name, .asked_ns = now_ns,
                                    .renewed_ns = is_new_file ? now_ns : 0},
                   parent_fd, found, NULL);
}

int name_find(struct checker *checker, struct node *parent, const char *name, struct found *found,
              struct orphan *orphan)
{
    struct binding binding = {checker, parent, .name = name};
    uint64_t started_ns = clock_now_ns();
    struct resolved directory;

    int error = resolve(checker->resolver, parent, RESOLVE_FOR_QUERY, &directory, NULL);
    if (error)
        return error;
    binding.asked_ns = directory.names_ns;
    tree_lock(checker->tree);
    binding.renewed_ns = orphan ? 0 : renewed_by_listing(checker->tree, parent, name);
    tree_unlock(checker->tree);
    error = look_up(binding, directory.fd, found, orphan);
    binding.renewed_ns = 0;
    resolved_release(&directory);
    if (!error || directory.walked_ns >= started_ns)
        return error;
    /* The cached directory may have been replaced outside, by one that has the name. */
    int walk_error = resolve(checker->resolver, parent, 0, &directory, NULL);
    if (walk_error)
        return walk_error;
    binding.asked_ns = directory.names_ns;
    if (error == -ESTALE)
        error = look_up(binding, directory.fd, found, orphan);
    resolved_release(&directory);
    return error;
}

/* Like an automount point, it takes its attributes from the first stat. Gives a reference. */
static struct node *add_unseen_mount(struct checker *checker, struct node *parent, const char *name,
                                     const struct submount *mount)
{
    struct status status = {.stat = {.st_dev = mount->device, .st_mode = S_IFDIR, .st_nlink = 2},
                            .is_automount = true,
                            .traits = mount->traits,
                            .asked_ns = max_u64(checker->tree->replaced_ns, 1)};
    struct node *node = tree_add_node(checker->tree, &status);

    if (node) {
        node_expire(node);
        tree_set_entry(checker->tree, parent, name, node, 0);
        apply_rules(checker, node);
    }
    return node;
}

bool name_find_mount_point(struct checker *checker, struct node *parent, const char *name,
                           struct found *found)
{
    struct tree *tree = checker->tree;
    struct submount mount;
    char *path = NULL;

    tree_lock(tree);
    char *folder = path_below(tree, parent, "");
    tree_unlock(tree);
    if (folder && asprintf(&path, "%s/%s", folder, name) < 0)
        path = NULL;
    bool is_mount = path && submounts_find_at(&checker->backing->submounts, path, &mount);
    free(path);
    free(folder);
    if (!is_mount)
        return false;

    tree_lock(tree);
    const struct dentry *entry = tree_peek_entry(tree, parent, name);
    bool is_known = entry && entry->node && S_ISDIR(entry->node->status.stat.st_mode);
    *found = (struct found){.node = is_known ? node_get(entry->node)
                                             : add_unseen_mount(checker, parent, name, &mount)};
    if (found->node)
        found->status = found->node->status;
    tree_unlock(tree);
    return found->node != NULL;
}

void name_expire_aliases(struct checker *checker, struct node *parent, const char *name,
                         const struct node *old)
{
    struct dentry *alias = NULL;
    assert_held(&checker->tree->lock);
    while ((alias = tree_next_alias(checker->tree, parent, name, alias))) {
        struct node *node = alias->node;
        /* The same node under two spellings, and not by a hard link: the name is gone. */
        bool is_gone = node && node == old &&
                       (S_ISDIR(node->status.stat.st_mode) || node->status.stat.st_nlink <= 1) &&
                       parent->status.traits->may_fold_case;
        if (node && !node->changes) {
            node_expire(node);
            notify_drop_attributes(checker->kernel, node);
        }
        if (is_gone)
            tree_set_entry(checker->tree, parent, alias->name, NULL, clock_now_ns());
        else
            alias->checked_ns = 0;
        if (alias->node)
            notify_end_leases_later(checker->kernel, alias->node);
        else if (node)
            notify_drop_name(checker->kernel, parent, alias->name);
    }
}

void node_expire_aliases(struct checker *checker, const struct node *node)
{
    const struct dentry *name = node->status.is_numbered_by_name ? node_first_name(node) : NULL;
    const struct dentry *alias = NULL;

    assert_held(&checker->tree->lock);
    while (name && (alias = tree_next_alias(checker->tree, name->parent, name->name, alias))) {
        if (!alias->node || alias->node == node || alias->node->changes)
            continue;
        node_expire(alias->node);
        notify_drop_attributes(checker->kernel, alias->node);
        if (alias->node->contents)
            contents_discard(alias->node->contents);
    }
}

void name_expire(struct checker *checker, struct node *parent, const char *name)
{
    tree_lock(checker->tree);
    struct dentry *entry = tree_find_entry(checker->tree, parent, name);
    if (entry)
        entry->checked_ns = 0;
    else /* so that an older listing does not answer for it */
        tree_set_entry(checker->tree, parent, name, NULL, 0);
    name_expire_aliases(checker, parent, name, NULL);
    tree_unlock(checker->tree);
}
