/* How old knowledge may get, and how a new stat, or a change of ours, bears on it. */
#ifndef CREMAFS_META_FRESHNESS_H
#define CREMAFS_META_FRESHNESS_H

#include "meta/tree.h"
#include "rules/rules.h"

enum freshness {
    FRESH,
    AGEING, /* still good, and due for a check in the background */
    EXPIRED,
};

/* The ages at which knowledge expires, and at which it is due for a check. */
struct validity {
    uint64_t ttl_ns, refresh_ns;
};

/* refresh_after applies to the mount's ttl; a rule's ttl refreshes at half. */
static inline uint64_t refresh_after_ns(const struct tree *tree, uint64_t ttl_ns)
{
    return ttl_ns == tree->config.ttl_ns ? tree->config.refresh_after_ns : ttl_ns / 2;
}

static inline struct validity validity_for(const struct tree *tree, uint64_t ttl_ns)
{
    uint64_t refresh_ns = refresh_after_ns(tree, ttl_ns);
    return (struct validity){ttl_ns, refresh_ns < ttl_ns ? refresh_ns : FOREVER_NS};
}

/* ttl=0 checks at each open. A stat for every read of an open file would undo the cache. */
static inline struct validity open_file_validity(const struct tree *tree, const struct node *node)
{
    struct validity validity = validity_for(tree, node->ttl_ns);
    if (validity.ttl_ns == 0)
        validity.ttl_ns = 100 * MILLISECOND_NS;
    return validity;
}

static inline enum freshness freshness_within(const struct tree *tree, uint64_t checked_ns,
                                              struct validity validity)
{
    uint64_t now_ns = tree->config.now_ns();
    if (checked_ns < tree->remounted_ns || now_ns >= checked_ns + validity.ttl_ns)
        return EXPIRED;
    return now_ns >= checked_ns + validity.refresh_ns ? AGEING : FRESH;
}

/* Of something that was learned about the node then. */
static inline enum freshness freshness(const struct tree *tree, const struct node *node,
                                       uint64_t checked_ns)
{
    return freshness_within(tree, checked_ns, validity_for(tree, node->ttl_ns));
}

/* The worse of the name's and its node's. Accepts NULL. */
enum freshness entry_freshness(const struct tree *tree, const struct dentry *entry);
/* How long a name may be taken to be missing. */
struct validity missing_name_validity(const struct tree *tree, const struct node *parent,
                                      const char *name);
/* For how many seconds the kernel may rely on something that we checked then. */
double lease_seconds(const struct tree *tree, uint64_t checked_ns, struct validity validity);
/* Of the node's last known version, at any age. Gives no reference. */
struct attribute *current_attribute(const struct node *node, enum attribute_kind kind,
                                    const char *name);
/* The same, unless it has expired. */
struct attribute *fresh_attribute(const struct tree *tree, const struct node *node,
                                  enum attribute_kind kind, const char *name);
/* Of any age. Gives no reference. */
struct attribute *known_listing(const struct tree *tree, const struct node *directory);
/* These go by `asker`, as caller_identity gives it, since a server can hide names from a user. */
bool listing_is_for(const struct node *directory, const struct attribute *listing, uint64_t asker);
bool missing_entry_is_for(const struct dentry *entry, uint64_t asker);
void folder_note_missing(struct node *directory, uint64_t asker, uint64_t asked_ns);
/* Whether a listing that still holds shows the name to be missing. */
bool missing_by_listing(const struct tree *tree, const struct node *directory, const char *name,
                        uint64_t asker);
/* When a listing had the backing's client fetch the name's attributes, if they are fresh; or 0. */
uint64_t renewed_by_listing(const struct tree *tree, const struct node *directory,
                            const char *name);
/* What the rules say of a node, or of a name in it. Returns false if it has no path. */
bool match_rules(const struct tree *tree, const struct node *node, const char *name,
                 struct rule_settings *settings);

/* Whether the stat overlaps a change of ours, or is older than the one that the node has. */
bool node_outdates(const struct node *node, const struct status *status);
void node_take_status(struct tree *tree, struct node *node, const struct status *status);
/* So that the next stat is not taken for another file's, although it has a new FUSE handle. */
void node_forget_fuse_handle(struct node *node);
/* Its next use needs a stat. */
void node_expire(struct node *node);

enum change_scope {
    CHANGES_ANYTHING,
    CHANGES_DATA,
    REMOVES_NAME /* of a folder, which keeps its mode and owners */
};

void node_begin_change(struct tree *tree, struct node *node, enum change_scope scope);
void node_end_change(struct tree *tree, struct node *node, enum change_scope scope);
/* Whether the node is a folder whose mode and owners are known, although its times may not be. */
bool node_has_fresh_mode(const struct tree *tree, const struct node *node);
/* Expires everything. If it is another filesystem, no node matches a file of it. */
void tree_note_remount(struct tree *tree, bool is_other_filesystem);
/* Whether an open may come early or late. A file that is being written must be followed exactly. */
bool node_is_settled(const struct node *node);

#endif
