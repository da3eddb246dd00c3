#include "meta/tree.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/fold.h"
#include "base/slots.h"
#include "rules/rules.h"

enum {
    NODES_PER_HOLD = 32,
    LARGEST_ATTRIBUTE_SHARE = 4 /* of the capacity */
};

/* Names which differ only in case share a chain. */
static uint64_t hash_name(const struct tree *tree, const struct node *parent, const char *name)
{
    uint64_t hash = fold_hash(name, tree->config.hash_seed);
    return XXH3_64bits_withSeed(&hash, sizeof(hash), parent->id);
}

static uint64_t hash_inode(const struct tree *tree, const struct status *status)
{
    uint64_t key[] = {status->stat.st_dev, status->stat.st_ino};
    return XXH3_64bits_withSeed(key, sizeof(key), tree->config.hash_seed);
}

_Static_assert(sizeof(struct node) <= 280, "a cached file would take over 512 bytes of metadata");

static size_t allocated_bytes(const struct status *status)
{
    return sizeof(struct node) + (S_ISDIR(status->stat.st_mode) ? sizeof(struct folder_state) : 0);
}

uint64_t node_bytes(const struct tree *tree, const struct node *node)
{
    return allocated_bytes(&node->status) + ALLOCATION_OVERHEAD_BYTES +
           tree->config.observer_bytes + (node->contents ? tree->config.contents_bytes : 0) +
           (node->is_compacted ? tree->config.compacted_bytes : 0);
}

uint64_t entry_bytes(const struct dentry *entry)
{
    /* malloc adds a word and rounds up to two, and the index takes another. */
    size_t word = sizeof(void *), asked = offsetof(struct dentry, name) + strlen(entry->name) + 1;
    return (asked + 3 * word - 1) / (2 * word) * (2 * word) + word;
}

uint64_t tree_hash_path(const struct tree *tree, const struct node *parent, const char *name)
{
    uint64_t hash = XXH3_64bits_withSeed(name, strlen(name), tree->config.hash_seed);
    for (const struct dentry *step; (step = node_first_name(parent)); parent = step->parent)
        hash = XXH3_64bits_withSeed(step->name, strlen(step->name), hash);
    return hash;
}

static struct node *node_create(const struct tree *tree, const struct status *status)
{
    struct node *node = calloc(1, allocated_bytes(status));
    if (!node)
        return NULL;
    list_init(&node->names);
    node->references = 1;
    node->status = *status;
    node->checked_ns = status->asked_ns;
    node->ttl_ns = tree->config.ttl_ns;
    if (S_ISDIR(status->stat.st_mode))
        folder_stamp_update(&node->folder->stamp, status, status, 0);
    return node;
}

static void node_free(const struct tree *tree, struct node *node)
{
    attributes_clear(&node->attributes);
    if (node->contents || node->is_compacted)
        tree->config.free_contents(tree->config.context, node);
    free(node);
}

int tree_init(struct tree *tree, const struct tree_config *config, const struct status *top)
{
    *tree = (struct tree){.config = *config, .remounted_ns = 1, .ids = slots_create()};
    aging_init(&tree->aging);
    list_init(&tree->dead_nodes);
    tree->root = node_create(tree, top);
    if (!tree->ids || !tree->root || index_init(&tree->by_name) < 0 ||
        index_init(&tree->by_inode) < 0)
        return -ENOMEM;
    tree->root->id = tree->root->own_number = ROOT_ID;
    return 0;
}

void tree_free(struct tree *tree)
{
    uint32_t index = 0;
    if (!tree->dead_nodes.next) /* never initialised */
        return;
    for (int segment = 0; segment < NAME_SEGMENTS; segment++)
        list_for_each (link, &tree->aging.segments[segment])
            free(container_of(link, struct dentry, age_link));
    aging_free(&tree->aging);
    for (struct node *node = tree->root; node;
         node = tree->ids ? slots_next(tree->ids, &index) : NULL)
        node_free(tree, node);
    slots_destroy(tree->ids, NULL);
    index_free(&tree->by_name);
    index_free(&tree->by_inode);
    rules_put(tree->rules);
}

void tree_lock(struct tree *tree)
{
    lock_take(&tree->lock);
}

void tree_unlock(struct tree *tree)
{
    struct list dead;
    list_init(&dead);
    list_splice(&dead, &tree->dead_nodes);
    lock_release(&tree->lock);
    list_for_each (link, &dead)
        node_free(tree, container_of(link, struct node, names));
}

uint64_t tree_await_moves(struct tree *tree, const struct node *node)
{
    uint64_t moved_ns = 0;
    for (const struct node *step = node; step;) {
        if (step->moves) {
            lock_wait(&tree->lock, &tree->move_ended);
            step = node;
            continue;
        }
        moved_ns = max_u64(moved_ns, step->moved_ns);
        step = node_first_name(step) ? node_first_name(step)->parent : NULL;
    }
    return moved_ns;
}

struct node *tree_node(const struct tree *tree, uint64_t id)
{
    assert_held(&tree->lock);
    return id == ROOT_ID ? tree->root : slots_get(tree->ids, id);
}

struct node *tree_find_inode(const struct tree *tree, const struct status *status)
{
    assert_held(&tree->lock);
    uint64_t hash = hash_inode(tree, status);
    for (struct index_link *link = index_chain(&tree->by_inode, hash); link; link = link->next) {
        struct node *node = container_of(link, struct node, by_inode);
        if (link->hash == hash && node->status.stat.st_ino == status->stat.st_ino &&
            node->status.stat.st_dev == status->stat.st_dev)
            return node;
    }
    return NULL;
}

void tree_unindex_node(struct tree *tree, struct node *node)
{
    assert_held(&tree->lock);
    if (!node->is_indexed)
        return;
    index_remove(&tree->by_inode, &node->by_inode);
    node->is_indexed = false;
    tree_note_change(tree, node);
}

/* In place of any other node with that number. */
static void index_node(struct tree *tree, struct node *node)
{
    tree_unindex_node(tree, node);
    struct node *other = tree_find_inode(tree, &node->status);
    if (other)
        tree_unindex_node(tree, other);
    index_add(&tree->by_inode, &node->by_inode, hash_inode(tree, &node->status));
    node->is_indexed = true;
}

void tree_renumber_node(struct tree *tree, struct node *node, const struct status *status)
{
    struct narrow_stat *known = &node->status.stat;
    assert_held(&tree->lock);
    if (node->status.handle_hash)
        node->status.handle_hash = status->handle_hash;
    if (known->st_ino == status->stat.st_ino && known->st_dev == status->stat.st_dev)
        return;
    known->st_ino = status->stat.st_ino;
    known->st_dev = status->stat.st_dev;
    node->has_lost_number = false;
    if (node->is_indexed)
        index_node(tree, node);
    tree_note_change(tree, node);
    if (status->traits->numbering != NUMBERS_SHIFT)
        tree->config.on_renumber(tree->config.context, node);
}

void tree_take_number_from(struct tree *tree, struct node *node)
{
    assert_held(&tree->lock);
    node->has_lost_number = true;
    tree->config.on_renumber(tree->config.context, node);
}

struct node *tree_add_node(struct tree *tree, const struct status *status)
{
    struct node *node = node_create(tree, status);
    if (!node || !(node->id = node->own_number = slots_add(tree->ids, node))) {
        free(node);
        return NULL;
    }
    index_node(tree, node);
    tree->used_bytes += node_bytes(tree, node);
    tree_note_change(tree, node);
    return node;
}

struct node *tree_restore_node(struct tree *tree, uint64_t id, const struct status *status,
                               bool is_indexed)
{
    struct node *node = node_create(tree, status);
    if (!node || !slots_restore(tree->ids, id, node)) {
        free(node);
        return NULL;
    }
    node->id = id;
    if (is_indexed)
        index_node(tree, node);
    tree->used_bytes += node_bytes(tree, node);
    return node;
}

static void remove_if_unused(struct tree *tree, struct node *node)
{
    if (!node || node->references || node->lookups || node->child_count ||
        !list_is_empty(&node->names))
        return;
    tree_unindex_node(tree, node);
    if (tree->observer)
        tree->observer->on_change(tree->observer, node, true);
    slots_remove(tree->ids, node->id);
    tree_drop_attributes(tree, node);
    if (node->contents)
        tree->config.on_remove(node->contents);
    tree->used_bytes -= node_bytes(tree, node);
    list_append(&tree->dead_nodes, &node->names);
}

struct node *node_get(struct node *node)
{
    if (node)
        node->references++;
    return node;
}

void node_put(struct tree *tree, struct node *node)
{
    if (!node)
        return;
    /* Only the last reference needs the lock. */
    for (unsigned count = node->references; count > 1;)
        if (atomic_compare_exchange_weak(&node->references, &count, count - 1))
            return;
    bool has_lock = lock_is_held(&tree->lock);
    if (!has_lock)
        tree_lock(tree);
    assert(node->references > 0);
    if (--node->references == 0)
        remove_if_unused(tree, node);
    if (!has_lock)
        tree_unlock(tree);
}

void tree_forget(struct tree *tree, struct node *node, uint64_t lookups)
{
    assert_held(&tree->lock);
    node->lookups -= min_u64(node->lookups, lookups);
    tree_note_change(tree, node);
    if (node->lookups > 0)
        return;
    node_get(node);
    node->kernel_has_pages = node->may_have_stale_name = false;
    if (node->contents)
        tree->config.on_forget(node->contents);
    list_for_each (link, &node->names) {
        struct dentry *entry = container_of(link, struct dentry, name_link);
        if (entry->is_leaving && node->child_count == 0)
            tree_remove_entry(tree, entry);
    }
    node_put(tree, node);
}

void tree_visit(struct tree *tree, bool (*visit)(struct node *node, void *context), void *context)
{
    bool goes_on = true;
    uint32_t index = 0;
    assert_held(&tree->lock);
    for (struct node *node = tree->root; node && goes_on; node = slots_next(tree->ids, &index)) {
        goes_on = visit(node_get(node), context);
        node_put(tree, node);
        if (index % NODES_PER_HOLD == 0) {
            tree_unlock(tree);
            sched_yield();
            tree_lock(tree);
        }
    }
}

struct dentry *node_first_name(const struct node *node)
{
    return list_is_empty(&node->names) ? NULL
                                       : container_of(node->names.next, struct dentry, name_link);
}

unsigned node_name_count(const struct node *node)
{
    unsigned count = 0;
    for (const struct list *link = node->names.next; link != &node->names; link = link->next)
        count++;
    return count;
}

bool node_is_above(const struct node *node, const struct node *descendant)
{
    for (struct dentry *name; descendant != node; descendant = name->parent)
        if (!(name = node_first_name(descendant)))
            return false;
    return true;
}

void tree_set_attribute(struct tree *tree, struct node *node, struct attribute *attribute)
{
    assert_held(&tree->lock);
    const struct attribute *known =
        attributes_find(node->attributes, attribute->kind, attribute->name);
    /* A listing that a change has overtaken still shows which other names are missing. */
    uint64_t expired_ns = attribute->kind == ATTRIBUTE_LISTING ? 0 : node->attributes_from_ns;
    if (attributes_bytes(attribute) > tree->config.capacity_bytes / LARGEST_ATTRIBUTE_SHARE ||
        attribute->checked_ns <= max_u64(expired_ns, known ? known->checked_ns : 0))
        return;
    uint64_t old_bytes = attributes_bytes(node->attributes);
    attributes_add(&node->attributes, attribute);
    tree->used_bytes += attributes_bytes(node->attributes) - old_bytes;
}

void tree_drop_attributes(struct tree *tree, struct node *node)
{
    assert_held(&tree->lock);
    tree->used_bytes -= attributes_bytes(node->attributes);
    attributes_clear(&node->attributes);
}

static struct dentry *search(const struct tree *tree, const struct node *parent, const char *name,
                             const struct dentry *previous, bool wants_alias)
{
    assert_held(&tree->lock);
    uint64_t hash = hash_name(tree, parent, name);
    for (struct index_link *link = previous ? previous->by_name.next
                                            : index_chain(&tree->by_name, hash);
         link; link = link->next) {
        struct dentry *entry = container_of(link, struct dentry, by_name);
        if (link->hash == hash && entry->parent == parent &&
            (strcmp(entry->name, name) != 0) == wants_alias)
            return entry;
    }
    return NULL;
}

struct dentry *tree_find_entry(struct tree *tree, const struct node *parent, const char *name)
{
    struct dentry *entry = search(tree, parent, name, NULL, false);
    if (entry) {
        aging_use(&tree->aging, entry);
        entry->is_leaving = false;
    }
    return entry;
}

struct dentry *tree_peek_entry(const struct tree *tree, const struct node *parent, const char *name)
{
    return search(tree, parent, name, NULL, false);
}

struct dentry *tree_next_alias(const struct tree *tree, const struct node *parent, const char *name,
                               const struct dentry *previous)
{
    return search(tree, parent, name, previous, true);
}

static struct dentry *add_entry(struct tree *tree, struct node *parent, const char *name)
{
    size_t name_bytes = strlen(name) + 1;
    struct dentry *entry =
        calloc(1, max_u64(sizeof(*entry), offsetof(struct dentry, name) + name_bytes));
    if (!entry)
        return NULL;
    memcpy(entry->name, name, name_bytes);
    entry->parent = parent;
    tree->parent_count += parent->child_count++ == 0;
    list_init(&entry->name_link);
    aging_add(&tree->aging, entry,
              tree->aging.ghosts.buckets ? tree_hash_path(tree, parent, name) : 0);
    index_add(&tree->by_name, &entry->by_name, hash_name(tree, parent, name));
    tree->used_bytes += entry_bytes(entry);
    tree->name_bytes += entry_bytes(entry);
    return entry;
}

static void detach(struct tree *tree, struct dentry *entry)
{
    struct node *node = entry->node;
    list_remove(&entry->name_link);
    entry->node = NULL;
    entry->checked_ns = 0;
    if (node && S_ISDIR(node->status.stat.st_mode))
        node->former_parent_id = entry->parent->id;
    if (node)
        tree_note_change(tree, node);
    remove_if_unused(tree, node);
}

struct dentry *tree_set_entry(struct tree *tree, struct node *parent, const char *name,
                              struct node *node, uint64_t checked_ns)
{
    struct dentry *entry = tree_find_entry(tree, parent, name);
    if (!entry && !(entry = add_entry(tree, parent, name))) {
        parent->folder->lost_name_ns = tree->config.now_ns();
        return NULL;
    }
    if (node && entry->node == node) /* the observer must never see it without the name */
        list_remove(&entry->name_link);
    else
        detach(tree, entry);
    if (node && S_ISDIR(node->status.stat.st_mode)) {
        /* Directories have swapped places outside, and we have seen only one of the two moves. */
        if (node_is_above(node, parent))
            return entry;
        if (node_first_name(node))
            detach(tree, node_first_name(node));
    }
    entry->node = node;
    entry->checked_ns = checked_ns;
    if (node) {
        /* The name that was confirmed last comes first. */
        list_append(node->names.next, &entry->name_link);
        node->was_removed = node->was_replaced = false;
        tree_note_change(tree, node);
    }
    return entry;
}

void tree_remove_entry(struct tree *tree, struct dentry *entry)
{
    struct node *parent = entry->parent;
    assert_held(&tree->lock);
    detach(tree, entry);
    aging_remove(&tree->aging, entry);
    index_remove(&tree->by_name, &entry->by_name);
    tree->used_bytes -= entry_bytes(entry);
    tree->name_bytes -= entry_bytes(entry);
    free(entry);
    parent->folder->lost_name_ns = parent->changes
                                       ? tree->config.now_ns()
                                       : max_u64(parent->folder->lost_name_ns, parent->changed_ns);
    tree->parent_count -= --parent->child_count == 0;
    remove_if_unused(tree, parent);
}
