#include "meta/identity.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

static bool passes_recovery_check(const struct node *node, const struct status *status)
{
    switch (node->recovery_check) {
    case CHECK_VERSION:
        return status_same_version(&node->status, status);
    case CHECK_SIZE:
        return status->stat.st_size == node->status.stat.st_size;
    case CHECK_LEAST_SIZE:
        return status->stat.st_size >= node->status.stat.st_size;
    default:
        return true;
    }
}

/* An automount comes and goes, and may get another device number each time. */
static bool matches_on_other_device(const struct node *node, const struct status *status)
{
    const struct status *known = &node->status;
    struct status moved = *status;

    /* The kernel may just have let a user in by the old mode. */
    bool is_stricter = (known->stat.st_mode & ~status->stat.st_mode) & (S_IXGRP | S_IXOTH);
    if (known->is_automount || status->is_automount)
        return status->is_automount || !is_stricter;
    moved.stat.st_dev = known->stat.st_dev;
    return known->stat.st_dev && status->stat.st_dev && known->traits == status->traits &&
           !is_stricter && !(node->contents && node->open_count) &&
           (status->traits->identity == IDENTITY_BY_NAME || status_same_inode(known, &moved));
}

bool node_matches(const struct tree *tree, const struct node *node, const struct status *status)
{
    const struct status *known = &node->status;
    bool is_by_name = status->traits->identity == IDENTITY_BY_NAME;

    assert_held(&tree->lock);
    if (node == tree->root)
        return true;
    if (known->asked_ns < tree->replaced_ns || !passes_recovery_check(node, status) ||
        (known->stat.st_mode ^ status->stat.st_mode) & S_IFMT)
        return false;
    if (status_same_inode(known, status))
        return true;
    if (known->stat.st_dev != status->stat.st_dev)
        return matches_on_other_device(node, status);
    /* FAT numbers a file anew once the kernel has forgotten it, and so never while it is open. */
    if (!status->traits->is_remote)
        return status->traits->numbering == NUMBERS_SHIFT &&
               !status_shows_inode_reuse(known, status) &&
               (S_ISDIR(known->stat.st_mode) || status_same_version(known, status));
    /* With hard links, one name may be replaced while the others keep the file. */
    if (is_by_name && node_name_count(node) <= 1)
        return true;
    /* Many remote filesystems number a file anew once their kernel has forgotten it. */
    if (status_shows_inode_reuse(known, status))
        return false;
    if (S_ISDIR(known->stat.st_mode) && known->asked_ns < tree->remounted_ns)
        return true;
    return status_same_version(known, status) && (is_by_name || !status_has_whole_seconds(status));
}

bool node_may_have_moved(const struct node *node, const struct status *status, uint64_t wall_ns,
                         uint64_t now_ns)
{
    if (status->birth_wall_ns || status->has_lasting_handle)
        return true; /* either would have shown a reused number */
    /* A new directory would be younger than the last change that we saw or made in the old one. */
    uint64_t modified_ns = timespec_to_ns(status->stat.st_mtim);
    return !status_has_whole_seconds(status) &&
           (modified_ns == timespec_to_ns(node->status.stat.st_mtim) ||
            (node->changed_ns > node->status.asked_ns &&
             modified_ns <= wall_ns - (now_ns - node->changed_ns)));
}

void node_distrust_path(struct node *node)
{
    struct dentry *first = node_first_name(node);
    for (struct dentry *entry = first; entry; entry = node_first_name(entry->parent))
        entry->checked_ns = 0;
    if (first) /* so that a hard link is tried next */
        list_move_to_end(&node->names, &first->name_link);
}

struct node *tree_supersede(struct tree *tree, struct node *node, const struct status *status)
{
    struct node *successor = tree_add_node(tree, status);
    if (!successor)
        return NULL;
    successor->own_number = node->own_number;
    node->successor_id = successor->id;
    tree_unindex_node(tree, node);
    while (node_first_name(node)) { /* last first, so that they keep their order */
        struct dentry *entry = container_of(node->names.prev, struct dentry, name_link);
        tree_set_entry(tree, entry->parent, entry->name, successor, entry->checked_ns);
    }
    return successor;
}

bool node_is_superseded(const struct node *node)
{
    return S_ISREG(node->status.stat.st_mode) && node->successor_id && !node_first_name(node);
}

struct node *node_successor(const struct tree *tree, const struct node *node)
{
    struct node *successor = NULL;
    while (node && node_is_superseded(node))
        node = successor = tree_node(tree, node->successor_id);
    return successor;
}

uint64_t shown_inode(dev_t device, uint64_t inode)
{
    return device ? inode ^ XXH3_64bits(&device, sizeof(device)) : inode;
}

uint64_t node_shown_inode(const struct node *node)
{
    const struct status *status = &node->status;
    if (status->traits->numbering == NUMBERS_SHIFT)
        return node->own_number;
    return node->has_lost_number ? XXH3_64bits(&node->id, sizeof(node->id))
                                 : shown_inode(status->stat.st_dev, status->stat.st_ino);
}
