#include "meta/invariants.h"

#include "base/require.h"
#include "base/slots.h"
#include "meta/freshness.h"

struct tree_totals {
    uint64_t bytes, names, children, parents;
};

static const char *check_node(const struct tree *tree, const struct node *node,
                              struct tree_totals *totals)
{
    uint64_t now_ns = tree->config.now_ns();
    struct validity validity = validity_for(tree, node->ttl_ns);
    uint64_t names = 0;
    for (const struct list *link = node->names.next; link != &node->names;
         link = link->next, names++)
        REQUIRE(container_of(link, struct dentry, name_link)->node == node);
    REQUIRE(names || node->references || node->lookups || node->child_count);
    REQUIRE(names <= 1 || !S_ISDIR(node->status.stat.st_mode));
    REQUIRE(node->open_count <= node->references);
    REQUIRE(!node->is_compacted || (!node->contents && !node->open_count));
    REQUIRE(!node->is_indexed || tree_find_inode(tree, &node->status) == node);
    /* A stat is dated from its start, and one that overlaps a change of ours is not used. */
    REQUIRE(!node->checked_ns || node->checked_ns == node->status.asked_ns);
    REQUIRE(!node->checked_ns || (node->changes == 0 && node->checked_ns > node->changed_ns));
    REQUIRE(node->checked_ns <= now_ns);
    /* The kernel's timeouts end no later than ours. */
    uint64_t left_ns =
        node->checked_ns + node->ttl_ns - min_u64(now_ns, node->checked_ns + node->ttl_ns);
    REQUIRE(lease_seconds(tree, node->checked_ns, validity) <= (double)left_ns / SECOND_NS);

    totals->bytes +=
        attributes_bytes(node->attributes) + (node == tree->root ? 0 : node_bytes(tree, node));
    totals->names += names;
    totals->children += node->child_count;
    totals->parents += node->child_count > 0;
    return NULL;
}

const char *tree_find_violation(const struct tree *tree)
{
    struct tree_totals totals = {0};
    uint32_t index = 0;

    assert_held(&tree->lock);
    for (const struct node *node = tree->root; node; node = slots_next(tree->ids, &index)) {
        const char *violation = check_node(tree, node, &totals);
        if (violation)
            return violation;
    }
    REQUIRE(totals.children == tree->by_name.link_count);
    REQUIRE(totals.parents == tree->parent_count);
    for (int segment = 0; segment < NAME_SEGMENTS; segment++)
        totals.children -= tree->aging.counts[segment];
    REQUIRE(totals.children == 0);
    for (size_t bucket = 0; bucket < tree->by_name.bucket_count; bucket++) {
        for (struct index_link *link = index_chain(&tree->by_name, bucket); link;
             link = link->next) {
            const struct dentry *entry = container_of(link, struct dentry, by_name);
            REQUIRE(tree_node(tree, entry->parent->id) == entry->parent);
            REQUIRE(!entry->node || !node_is_above(entry->node, entry->parent));
            totals.names -= entry->node != NULL;
            totals.bytes += entry_bytes(entry);
        }
    }
    REQUIRE(totals.names == 0);
    REQUIRE(totals.bytes == tree->used_bytes);
    return NULL;
}
