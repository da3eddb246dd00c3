#include "fs/tree.h"

#include <errno.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "base/slots.h"
#include "fs/contents.h"
#include "fs/fact.h"

#define CONTENDED_NS (2 * SECOND_NS)

enum {
    NODES_PER_HOLD = 32
};

static uint64_t hash_name(const struct tree *tree, const struct node *parent, const char *name)
{
    return XXH3_64bits_withSeed(name, strlen(name), tree->hash_seed ^ parent->id);
}

static uint64_t hash_inode(const struct tree *tree, const struct status *status)
{
    uint64_t key[] = {status->stat.st_dev, status->stat.st_ino};
    return XXH3_64bits_withSeed(key, sizeof(key), tree->hash_seed);
}

uint64_t node_bytes(const struct node *node)
{
    return sizeof(*node) + ALLOCATION_OVERHEAD_BYTES + (node->contents ? contents_bytes() : 0);
}

uint64_t entry_bytes(const struct entry *entry)
{
    return sizeof(*entry) + strlen(entry->name) + ALLOCATION_OVERHEAD_BYTES;
}

static struct node *node_create(const struct status *status)
{
    struct node *node = calloc(1, sizeof(*node));
    if (!node)
        return NULL;
    list_init(&node->names);
    node->references = 1;
    node->status = *status;
    node->checked_ns = status->asked_ns;
    return node;
}

static void node_free(void *object)
{
    struct node *node = object;
    facts_free(node->facts);
    contents_free(node->contents);
    descriptor_retire(node->remains);
    free(node);
}

int tree_init(struct tree *tree, const struct status *root_status)
{
    pthread_mutex_init(&tree->lock, NULL);
    pthread_cond_init(&tree->move_ended, NULL);
    list_init(&tree->entries_by_age);
    list_init(&tree->dead_nodes);
    if (getrandom(&tree->hash_seed, sizeof(tree->hash_seed), GRND_NONBLOCK) < 0)
        tree->hash_seed = root_status->asked_ns; /* early in boot */
    tree->ids = slots_create();
    tree->root = node_create(root_status);
    if (!tree->ids || !tree->root || index_init(&tree->by_name) < 0 ||
        index_init(&tree->by_inode) < 0)
        return -ENOMEM;
    tree->root->id = FUSE_ROOT_ID;
    return 0;
}

void tree_free(struct tree *tree)
{
    if (!tree->entries_by_age.next) /* never initialised */
        return;
    list_for_each (link, &tree->entries_by_age)
        free(container_of(link, struct entry, age_link));
    slots_destroy(tree->ids, node_free);
    if (tree->root)
        node_free(tree->root);
    index_free(&tree->by_name);
    index_free(&tree->by_inode);
}

void tree_lock(struct tree *tree)
{
    pthread_mutex_lock(&tree->lock);
}

void tree_unlock(struct tree *tree)
{
    struct list dead;
    list_init(&dead);
    list_splice(&dead, &tree->dead_nodes);
    pthread_mutex_unlock(&tree->lock);
    list_for_each (link, &dead)
        node_free(container_of(link, struct node, names));
}

bool tree_is_contended(const struct tree *tree)
{
    return tree->lost_race_ns && clock_now_ns() < tree->lost_race_ns + CONTENDED_NS;
}

struct node *tree_node(const struct tree *tree, uint64_t id)
{
    return id == FUSE_ROOT_ID ? tree->root : slots_get(tree->ids, id);
}

struct node *tree_find_inode(const struct tree *tree, const struct status *status)
{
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
    if (node->is_indexed)
        index_remove(&tree->by_inode, &node->by_inode);
    node->is_indexed = false;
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
    struct stat *known = &node->status.stat;
    if (node->status.handle_hash)
        node->status.handle_hash = status->handle_hash;
    if (known->st_ino == status->stat.st_ino && known->st_dev == status->stat.st_dev)
        return;
    known->st_ino = status->stat.st_ino;
    known->st_dev = status->stat.st_dev;
    if (node->is_indexed)
        index_node(tree, node);
}

struct node *tree_add_node(struct tree *tree, const struct status *status)
{
    struct node *node = node_create(status);
    if (!node || !(node->id = slots_add(tree->ids, node))) {
        free(node);
        return NULL;
    }
    index_node(tree, node);
    tree->used_bytes += node_bytes(node);
    return node;
}

static void bury_if_unused(struct tree *tree, struct node *node)
{
    if (!node || node->references || node->lookups || node->child_count ||
        !list_is_empty(&node->names))
        return;
    tree_unindex_node(tree, node);
    slots_remove(tree->ids, node->id);
    facts_drop(tree, node);
    tree->used_bytes -= node_bytes(node);
    list_append(&tree->dead_nodes, &node->names);
}

void tree_unreference(struct tree *tree, struct node *node)
{
    if (!node)
        return;
    node->references--;
    bury_if_unused(tree, node);
}

void tree_forget(struct tree *tree, struct node *node, uint64_t lookups)
{
    node->lookups -= min_u64(node->lookups, lookups);
    if (node->lookups > 0)
        return;
    if (node->contents)
        contents_on_forget(node->contents);
    node->references++;
    list_for_each (link, &node->names) {
        struct entry *entry = container_of(link, struct entry, name_link);
        if (entry->is_leaving && node->child_count == 0)
            tree_remove_entry(tree, entry);
    }
    tree_unreference(tree, node);
}

void tree_visit(struct tree *tree, bool (*visit)(struct node *node, void *context), void *context)
{
    bool goes_on = true;
    uint32_t index = 0;
    for (struct node *node = tree->root; node && goes_on; node = slots_next(tree->ids, &index)) {
        node->references++;
        goes_on = visit(node, context);
        tree_unreference(tree, node);
        if (index % NODES_PER_HOLD == 0) {
            tree_unlock(tree);
            sched_yield();
            tree_lock(tree);
        }
    }
}

struct entry *node_first_name(const struct node *node)
{
    return list_is_empty(&node->names) ? NULL
                                       : container_of(node->names.next, struct entry, name_link);
}

bool node_is_above(const struct node *node, const struct node *descendant)
{
    for (struct entry *name; descendant != node; descendant = name->parent)
        if (!(name = node_first_name(descendant)))
            return false;
    return true;
}

struct entry *tree_find_entry(struct tree *tree, const struct node *parent, const char *name)
{
    uint64_t hash = hash_name(tree, parent, name);
    for (struct index_link *link = index_chain(&tree->by_name, hash); link; link = link->next) {
        struct entry *entry = container_of(link, struct entry, by_name);
        if (link->hash == hash && entry->parent == parent && strcmp(entry->name, name) == 0) {
            list_move_to_end(&tree->entries_by_age, &entry->age_link);
            entry->is_leaving = false;
            return entry;
        }
    }
    return NULL;
}

static struct entry *add_entry(struct tree *tree, struct node *parent, const char *name)
{
    size_t name_bytes = strlen(name) + 1;
    struct entry *entry = calloc(1, sizeof(*entry) + name_bytes);
    if (!entry)
        return NULL;
    memcpy(entry->name, name, name_bytes);
    entry->parent = parent;
    parent->child_count++;
    list_init(&entry->name_link);
    list_append(&tree->entries_by_age, &entry->age_link);
    index_add(&tree->by_name, &entry->by_name, hash_name(tree, parent, name));
    tree->used_bytes += entry_bytes(entry);
    return entry;
}

static void detach(struct tree *tree, struct entry *entry)
{
    struct node *node = entry->node;
    list_remove(&entry->name_link);
    entry->node = NULL;
    entry->checked_ns = 0;
    bury_if_unused(tree, node);
}

void tree_set_entry(struct tree *tree, struct node *parent, const char *name, struct node *node,
                    uint64_t checked_ns)
{
    struct entry *entry = tree_find_entry(tree, parent, name);
    if (!entry && !(entry = add_entry(tree, parent, name)))
        return;
    detach(tree, entry);
    if (node && S_ISDIR(node->status.stat.st_mode)) {
        if (node_is_above(node, parent)) /* we are behind the backing, and must not loop */
            return;
        if (node_first_name(node))
            detach(tree, node_first_name(node));
    }
    entry->node = node;
    entry->checked_ns = checked_ns;
    if (node) {
        /* The name that was confirmed last comes first. */
        list_append(node->names.next, &entry->name_link);
        node->was_removed = node->was_replaced = false;
        descriptor_retire(node->remains);
        node->remains = NULL;
    }
}

void tree_remove_entry(struct tree *tree, struct entry *entry)
{
    struct node *parent = entry->parent;
    detach(tree, entry);
    list_remove(&entry->age_link);
    index_remove(&tree->by_name, &entry->by_name);
    tree->used_bytes -= entry_bytes(entry);
    free(entry);
    parent->child_count--;
    bury_if_unused(tree, parent);
}
