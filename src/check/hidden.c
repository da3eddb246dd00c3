#include "check/hidden.h"

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/check.h"
#include "check/supersede.h"
#include "kernel/lending.h"
#include "meta/stamps.h"
#include "open/tier_names.h"

void note_stamp(struct checker *checker, const struct node *node)
{
    struct shared_stamp *stamp = stamps_note_file(checker->tree, node);
    if (!stamp)
        return;
    /* The tiers know the first files by the stamp alone, and so would a later mount. */
    for (unsigned i = 0; i < SHARING_FILES; i++)
        tier_forget_node(checker->files, tree_node(checker->tree, stamp->node_ids[i]));
    stamp->is_fixed = true;
    for (unsigned i = 0; i < SHARING_FILES && store_tiers(checker->files->store); i++) {
        struct node *sharer = tree_node(checker->tree, stamp->node_ids[i]);
        if (node_expand(checker, sharer) == 0 && sharer->contents) {
            file_drop_name(sharer->contents->file);
            if (page_set_folder_digest(file_pages(sharer->contents->file)))
                tier_name_file(sharer->contents);
        }
    }
}

static bool needs_folders(const struct tree *tree, const struct node *node)
{
    return node->ttl_ns < FOREVER_NS && node_has_fixed_stamp(tree, node);
}

bool folders_have_changed(const struct tree *tree, const struct node *node)
{
    const struct page_set *pages = node->contents       ? file_pages(node->contents->file)
                                   : node->is_compacted ? node->pages
                                                        : NULL;
    return pages && needs_folders(tree, node) &&
           page_set_folder_digest(pages) != node_folder_digest(tree, node);
}

static bool is_due(const struct tree *tree, const struct node *node, const struct node *folder,
                   uint64_t after_ns)
{
    uint64_t checked_ns = folder_stamp_checked_ns(tree, folder);
    return checked_ns < after_ns || freshness(tree, node, checked_ns) == EXPIRED;
}

bool folders_vouch_for(const struct tree *tree, const struct node *node)
{
    const struct dentry *name = needs_folders(tree, node) ? node_first_name(node) : NULL;
    for (; name; name = node_first_name(name->parent))
        if (is_due(tree, node, name->parent, 0))
            return false;
    return !folders_have_changed(tree, node);
}

/* Releases the tree's lock meanwhile. */
static int check_due_folders(struct checker *checker, const struct node *node, uint64_t after_ns)
{
    struct tree *tree = checker->tree;
    struct node *folder = node_get(node_first_name(node)->parent);
    struct status status;
    int error = 0;

    while (folder) {
        if (is_due(tree, node, folder, after_ns)) {
            tree_unlock(tree);
            error = node_check_or_recall(checker, folder, &status);
            tree_lock(tree);
        }
        const struct dentry *name = error ? NULL : node_first_name(folder);
        struct node *above = node_get(name ? name->parent : NULL);
        node_put(tree, folder);
        folder = above;
    }
    return backing_is_gone(error) ? 0 : error; /* the open will find that out for itself */
}

static void drop_kernel_copy(struct contents *contents)
{
    page_cache_drop(&contents->page_cache);
    lending_end(&contents->page_cache);
}

/* Releases the tree's lock meanwhile. */
static void suspect_change(struct checker *checker, struct node *node, uint32_t digest)
{
    struct contents *contents = node->contents;

    page_cache_drop(&contents->page_cache); /* first, or another open could keep its copy */
    tree_unlock(checker->tree);
    bool is_superseded = supersede_for_hidden_change(checker, node);
    bool has_dropped = !is_superseded && file_change_folder_digest(contents->file, digest);
    count(checker->counters, COUNT_SUSPECTED_CHANGES, is_superseded);
    tree_lock(checker->tree);
    if (has_dropped)
        drop_kernel_copy(contents);
}

int check_folders(struct checker *checker, struct node *node, uint64_t after_ns)
{
    struct tree *tree = checker->tree;
    struct file *file = node->contents->file;

    tree_lock(tree);
    note_stamp(checker, node);
    int error = node_has_fixed_stamp(tree, node)
                    ? check_due_folders(checker, node, node->ttl_ns < FOREVER_NS ? after_ns : 0)
                    : 0;
    if (!error && status_rests_on_mtime(&node->status)) {
        uint32_t digest = node_folder_digest(tree, node);
        file_adopt_folder_digest(file, digest);
        if (needs_folders(tree, node) && page_set_folder_digest(file_pages(file)) != digest)
            suspect_change(checker, node, digest);
    }
    tree_unlock(tree);
    return error;
}

void note_hidden_change(struct checker *checker, struct node *node)
{
    tree_lock(checker->tree);
    tier_forget_node(checker->files, node);
    tree_unlock(checker->tree);
    if (supersede_for_hidden_change(checker, node)) {
        count(checker->counters, COUNT_HIDDEN_CHANGES, 1);
        return;
    }
    file_note_hidden_change(node->contents->file);
    tree_lock(checker->tree);
    drop_kernel_copy(node->contents);
    tree_unlock(checker->tree);
}
