#include "check/supersede.h"

#include <errno.h>

#include "check/apply_rules.h"
#include "kernel/notify.h"
#include "meta/identity.h"

static bool is_candidate(struct node *node, const struct status *status, struct handle_counts *open)
{
    if (!node->contents || !node->checked_ns || !node_first_name(node) ||
        node_outdates(node, status))
        return false;
    *open = contents_count_handles(node->contents);
    /* s3fs gives every reader the old bytes until its last descriptor of them is closed. */
    if (open->writers || (open->attached && status->traits->check_must_open))
        return false;
    return open->deferred || node->contents->page_cache.has_pages;
}

static void give_names_away(struct checker *checker, struct node *node, const struct status *status)
{
    tree_lock(checker->tree);
    struct node *successor =
        node_first_name(node) ? tree_supersede(checker->tree, node, status) : NULL;
    if (successor) {
        apply_rules(checker, successor);
        list_for_each (link, &successor->names) {
            const struct dentry *entry = container_of(link, struct dentry, name_link);
            notify_drop_name(checker->kernel, entry->parent, entry->name);
        }
    }
    node_put(checker->tree, successor);
    tree_unlock(checker->tree);
}

static bool supersede(struct checker *checker, struct node *node, const struct status *status,
                      bool is_hidden)
{
    struct handle_counts open;
    if (status->traits->identity != IDENTITY_BY_NAME || node->open_count == 0)
        return false;
    tree_lock(checker->tree);
    bool is_needed = (is_hidden || !status_same_version(&node->status, status)) &&
                     is_candidate(node, status, &open);
    struct contents *contents = node->contents;
    tree_unlock(checker->tree);
    if (!is_needed)
        return false;

    give_names_away(checker, node, status);
    contents_bypass(contents, true);
    if (open.attached) /* for whom it may have been an edit */
        page_cache_drop(&contents->page_cache);
    return true;
}

bool supersede_if_needed(struct checker *checker, struct node *node, const struct status *status)
{
    return supersede(checker, node, status, false);
}

bool supersede_for_hidden_change(struct checker *checker, struct node *node)
{
    tree_lock(checker->tree);
    struct status status = node->status;
    tree_unlock(checker->tree);
    return supersede(checker, node, &status, true);
}

int stat_superseded(struct checker *checker, struct node *node, struct status *status)
{
    struct tree *tree = checker->tree;
    tree_lock(tree);
    bool applies = node->contents && node_is_superseded(node) &&
                   node->status.traits->identity == IDENTITY_BY_NAME;
    const struct node *successor = applies ? tree_node(tree, node->successor_id) : NULL;
    /*
     * While a stat by name is cached in the backing's kernel, a smaller size may be the
     * successor's.
     */
    bool may_shrink =
        !successor || clock_now_ns() > successor->status.asked_ns + BACKING_ATTRIBUTES_NS;
    off_t least = may_shrink ? 0 : node->status.stat.st_size;
    struct descriptor *descriptor = applies ? contents_descriptor(node->contents, false) : NULL;
    tree_unlock(tree);

    off_t end = 0;
    uint64_t asked_ns = clock_now_ns();
    int error = descriptor ? descriptor_seek(descriptor, &end, SEEK_END) : -ESTALE;
    if (!error && !(error = backing_identify(checker->backing, descriptor->fd, status))) {
        status->stat.st_size = end < least ? least : end;
        status->asked_ns = asked_ns;
    }
    descriptor_put(descriptor);
    return error;
}
