#include "check/supersede.h"

#include <errno.h>
#include <string.h>

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "kernel/notify.h"
#include "meta/identity.h"

#define SAMPLE_BYTES (4 * KIB)

static bool is_candidate(struct node *node, const struct status *status, struct handle_counts *open)
{
    if (!node->contents || !node->checked_ns || !node_first_name(node) ||
        node_outdates(node, status) || status_same_version(&node->status, status))
        return false;
    *open = contents_count_handles(node->contents);
    /* s3fs gives every reader the old bytes until its last descriptor of them is closed. */
    if (open->writers || (open->attached && status->traits->check_must_open))
        return false;
    return open->cached_only || node->contents->page_cache.has_pages;
}

/* Whether the file has grown, and still has the old end in its place, as a log does. */
static bool was_appended_to(struct checker *checker, struct node *node, struct descriptor *old,
                            uint64_t old_size, const struct status *status)
{
    char samples[2][SAMPLE_BYTES];
    int size = (int)min_u64(old_size, SAMPLE_BYTES);
    struct descriptor *current;
    struct resolved resolved;

    if ((uint64_t)status->stat.st_size <= old_size ||
        resolve(checker->resolver, node, RESOLVE_NAME_ONLY, &resolved, NULL) < 0)
        return false;
    int error = backing_adopt_file(checker->backing, backing_reopen(resolved.fd, O_RDONLY),
                                   O_RDONLY, status->traits, &current);
    resolved_release(&resolved);
    if (error)
        return false;
    bool is_same = descriptor_read(old, samples[0], size, old_size - size) == size &&
                   descriptor_read(current, samples[1], size, old_size - size) == size &&
                   memcmp(samples[0], samples[1], size) == 0;
    descriptor_retire(current);
    return is_same;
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

bool supersede_if_needed(struct checker *checker, struct node *node, const struct status *status)
{
    struct handle_counts open;
    if (status->traits->identity != IDENTITY_BY_NAME || node->open_count == 0)
        return false;
    tree_lock(checker->tree);
    bool is_needed = is_candidate(node, status, &open);
    uint64_t old_size = node->status.stat.st_size;
    struct contents *contents = node->contents;
    tree_unlock(checker->tree);
    if (!is_needed)
        return false;

    /*
     * Without a descriptor nobody can follow an edit, so prefer the edit where no mix can come of
     * it: the kernel reads a single page in one piece, and an append leaves the old bytes in place.
     */
    if (!open.attached && old_size <= SAMPLE_BYTES && contents->page_cache.has_pages)
        return false;
    struct descriptor *substitute = open.cached_only ? contents_make_substitute(contents) : NULL;
    is_needed = open.attached || !substitute ||
                !was_appended_to(checker, node, substitute, old_size, status);
    if (is_needed) {
        give_names_away(checker, node, status);
        contents_detach(contents, substitute);
    }
    if (is_needed && open.attached) /* for whom it may have been an edit */
        page_cache_drop(&contents->page_cache);
    descriptor_put(substitute);
    return is_needed;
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
