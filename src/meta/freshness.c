#include "meta/freshness.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "meta/listing.h"
#include "meta/path.h"

bool match_rules(const struct tree *tree, const struct node *node, const char *name,
                 struct rule_settings *settings)
{
    struct path path = {0};
    char *longer = NULL;

    assert_held(&tree->lock);
    *settings = (struct rule_settings){0};
    bool is_known = rules_count(tree->rules) == 0;
    if (!is_known && path_make(tree, node, '/', &path) == 0) {
        is_known = !name || asprintf(&longer, "%s/%s", path.text, name) >= 0;
        if (is_known) {
            *settings = rules_match(tree->rules, name ? longer : path.text);
            free(longer);
        }
        free(path.text);
    }
    if (!(settings->given & RULE_TTL))
        settings->ttl_ns = tree->config.ttl_ns;
    return is_known;
}

struct validity missing_name_validity(const struct tree *tree, const struct node *parent,
                                      const char *name)
{
    struct rule_settings settings = {.ttl_ns = tree->config.ttl_ns};
    if (rules_given(tree->rules) & RULE_TTL && !match_rules(tree, parent, name, &settings))
        settings.ttl_ns = 0;
    struct validity validity = validity_for(tree, settings.ttl_ns);
    validity.ttl_ns = min_u64(validity.ttl_ns, tree->config.negative_ttl_ns);
    return validity;
}

enum freshness entry_freshness(const struct tree *tree, const struct dentry *entry)
{
    assert_held(&tree->lock);
    if (!entry || entry->checked_ns <= (entry->node ? entry->node : entry->parent)->evicted_ns)
        return EXPIRED;
    if (!entry->node)
        return freshness_within(tree, entry->checked_ns,
                                missing_name_validity(tree, entry->parent, entry->name));
    return freshness(tree, entry->node, min_u64(entry->checked_ns, entry->node->checked_ns));
}

double lease_seconds(const struct tree *tree, uint64_t checked_ns, struct validity validity)
{
    enum freshness age = freshness_within(tree, checked_ns, validity);
    if (age == EXPIRED)
        return 0;
    /* The kernel comes back when a refresh is due, which is how we learn that it is in use. */
    uint64_t now_ns = tree->config.now_ns();
    uint64_t due_ns = (age == FRESH ? checked_ns : now_ns) + validity.refresh_ns;
    uint64_t end_ns = min_u64(checked_ns + validity.ttl_ns, due_ns);
    return (double)(end_ns - min_u64(end_ns, now_ns)) / SECOND_NS;
}

struct attribute *current_attribute(const struct node *node, enum attribute_kind kind,
                                    const char *name)
{
    struct attribute *found = attributes_find(node->attributes, kind, name);
    return found && found->checked_ns > node->attributes_from_ns ? found : NULL;
}

struct attribute *fresh_attribute(const struct tree *tree, const struct node *node,
                                  enum attribute_kind kind, const char *name)
{
    assert_held(&tree->lock);
    struct attribute *found = current_attribute(node, kind, name);
    return found && freshness(tree, node, found->checked_ns) != EXPIRED ? found : NULL;
}

struct attribute *known_listing(const struct tree *tree, const struct node *directory)
{
    assert_held(&tree->lock);
    return attributes_find(directory->attributes, ATTRIBUTE_LISTING, "");
}

bool listing_is_for(const struct node *directory, const struct attribute *listing, uint64_t asker)
{
    return listing && (listing->asker == asker || !directory->status.traits->is_remote);
}

bool missing_entry_is_for(const struct dentry *entry, uint64_t asker)
{
    const struct folder_state *folder = entry->parent->folder;
    return (folder->missing.asker == asker && entry->checked_ns >= folder->missing.from_ns) ||
           !entry->parent->status.traits->is_remote;
}

void folder_note_missing(struct node *directory, uint64_t asker, uint64_t asked_ns)
{
    struct folder_state *folder = directory->folder;
    if (folder->missing.asker != asker)
        folder->missing.from_ns = folder->missing.last_ns + 1;
    folder->missing.asker = asker;
    folder->missing.last_ns = max_u64(folder->missing.last_ns, asked_ns);
}

/* A listing outlasts our own changes for this purpose, since each of them leaves an entry. */
bool missing_by_listing(const struct tree *tree, const struct node *directory, const char *name,
                        uint64_t asker)
{
    const struct attribute *listing = known_listing(tree, directory);
    const struct dentry *entry = tree_peek_entry(tree, directory, name);
    struct listed listed;
    uint64_t position;

    /* Or a listing of our own would hide a new name from a program that has never looked. */
    if (!listing_is_for(directory, listing, asker) ||
        !(listing->was_shown || directory->lacks_names))
        return false;
    if (directory->changes || !listing_rules_out(directory->status.traits, name) ||
        listing->checked_ns <= max_u64(directory->folder->lost_name_ns, directory->evicted_ns) ||
        freshness_within(tree, listing->checked_ns, missing_name_validity(tree, directory, name)) ==
            EXPIRED)
        return false;
    bool knows_better =
        (entry && (entry->node || !entry->checked_ns || entry->checked_ns > listing->checked_ns)) ||
        tree_next_alias(tree, directory, name, NULL);
    return !knows_better && !listing_find(listing, name, &position, &listed);
}

uint64_t renewed_by_listing(const struct tree *tree, const struct node *directory, const char *name)
{
    const struct attribute *listing = known_listing(tree, directory);
    const struct dentry *entry = tree_peek_entry(tree, directory, name);
    const struct node *node = entry ? entry->node : NULL;
    struct listed listed;
    uint64_t position;

    if (!listing || !listing_find(listing, name, &position, &listed) || !listed.is_renewed ||
        strcmp(listed.name, name) != 0 || rules_given(tree->rules) & RULE_TTL ||
        freshness(tree, directory, listing->checked_ns) != FRESH)
        return 0;
    /* A name that has failed, or whose file we have changed or checked since, needs a real stat. */
    bool is_news =
        !entry || (node && entry->checked_ns && !node->changes &&
                   listing->checked_ns >
                       max_u64(max_u64(node->status.asked_ns, node->changed_ns), node->evicted_ns));
    return is_news ? listing->checked_ns : 0;
}

bool node_outdates(const struct node *node, const struct status *status)
{
    return node->changes > 0 || node->changed_ns >= status->asked_ns ||
           node->status.asked_ns > status->asked_ns;
}

static void expire_attributes(struct node *node, uint64_t time_ns)
{
    node->attributes_from_ns = max_u64(node->attributes_from_ns, time_ns);
    node->has_no_xattrs = false;
}

void node_take_status(struct tree *tree, struct node *node, const struct status *status)
{
    assert(!node_outdates(node, status));
    if (!status_same_version(&node->status, status))
        expire_attributes(node, status->asked_ns);
    if (S_ISDIR(status->stat.st_mode))
        folder_stamp_update(&node->folder->stamp, &node->status, status, node->changed_ns);
    tree_renumber_node(tree, node, status);
    node->status = *status;
    node->is_guessed = false;
    node->checked_ns = status->asked_ns;
    node->recovery_check = CHECK_NOTHING;
    tree_note_change(tree, node);
}

/* A write removes file capabilities. The kernel asks for them before each cached write. */
static bool may_show_capability(const struct node *node)
{
    const struct attribute *value =
        attributes_find(node->attributes, ATTRIBUTE_XATTR, "security.capability");
    return (value && !value->error) || attributes_find(node->attributes, ATTRIBUTE_XATTR_NAMES, "");
}

void node_forget_fuse_handle(struct node *node)
{
    if (!node->status.has_lasting_handle)
        node->status.handle_hash = 0;
}

void node_expire(struct node *node)
{
    node->checked_ns = 0;
    if (S_ISDIR(node->status.stat.st_mode))
        node->folder->mode_checked_ns = 0;
}

bool node_has_fresh_mode(const struct tree *tree, const struct node *node)
{
    return S_ISDIR(node->status.stat.st_mode) &&
           freshness(tree, node, node->folder->mode_checked_ns) != EXPIRED;
}

static void expire(struct tree *tree, struct node *node, enum change_scope scope)
{
    assert_held(&tree->lock);
    if (scope == REMOVES_NAME) {
        node->folder->mode_checked_ns = max_u64(node->folder->mode_checked_ns, node->checked_ns);
        node->checked_ns = 0;
    } else {
        node_expire(node);
    }
    /* A changed FUSE handle means a new file only if the version differs too, as it now will. */
    node_forget_fuse_handle(node);
    if (scope != CHANGES_DATA || may_show_capability(node))
        expire_attributes(node, tree->config.now_ns());
    tree_note_change(tree, node);
}

void node_begin_change(struct tree *tree, struct node *node, enum change_scope scope)
{
    node->changes++;
    expire(tree, node, scope);
}

void node_end_change(struct tree *tree, struct node *node, enum change_scope scope)
{
    node->changes--;
    node->changed_ns = tree->config.now_ns();
    expire(tree, node, scope);
}

void tree_note_remount(struct tree *tree, bool is_other_filesystem)
{
    assert_held(&tree->lock);
    tree->remounted_ns = tree->config.now_ns();
    if (is_other_filesystem)
        tree->replaced_ns = tree->remounted_ns;
}

bool node_is_settled(const struct node *node)
{
    return node->ttl_ns >= FOREVER_NS || status_is_long_unchanged(&node->status);
}
