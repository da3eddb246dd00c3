/* Asks the backing again before knowledge expires, so that a busy file never waits for a check. */
#include <stdlib.h>
#include <string.h>

#include "check/attach.h"
#include "check/check.h"
#include "check/load.h"
#include "check/lookup.h"
#include "kernel/notify.h"
#include "meta/path.h"
#include "meta/stamps.h"
#include "upkeep/upkeep.h"

struct refresh {
    struct job job;
    struct quota_path path;
    struct upkeep *upkeep;
    void (*run)(struct refresh *refresh);
    struct node *node; /* for a name, its directory */
    union {
        uint64_t named_id; /* of the node that the name led to */
        struct {
            enum attribute_kind kind;
            struct caller caller;
        };
        struct handle *handle;
        struct descriptor *descriptor;
    };
    char name[];
};

static void run_job(struct job *job)
{
    struct refresh *refresh = container_of(job, struct refresh, job);
    refresh->run(refresh);
    pthread_cond_broadcast(&refresh->upkeep->job_ended);
    node_put(refresh->upkeep->tree, refresh->node);
    free(refresh);
}

static bool start_in(struct workers *pool, struct upkeep *upkeep, struct refresh wanted,
                     const char *name)
{
    assert_held(&upkeep->tree->lock);
    struct refresh *refresh =
        upkeep->pools->is_stopping ? NULL : malloc(sizeof(*refresh) + strlen(name) + 1);
    if (!refresh)
        return false;
    *refresh = wanted;
    refresh->upkeep = upkeep;
    stpcpy(refresh->name, name);
    node_get(refresh->node);
    refresh->path =
        name[0] ? path_of_name_for_quota(wanted.node, name) : path_for_quota(wanted.node);
    workers_submit_for(pool, &refresh->path, &refresh->job, run_job);
    return true;
}

static bool start(struct upkeep *upkeep, struct refresh wanted, const char *name)
{
    return start_in(upkeep->pools->refreshes, upkeep, wanted, name);
}

static void check_node(struct refresh *refresh)
{
    struct tree *tree = refresh->upkeep->tree;
    struct node *node = refresh->node;
    struct status status;

    int error = node_check_or_recall(refresh->upkeep->checker, node, &status);
    tree_lock(tree);
    node->is_refreshing = false;
    /* The kernel would go on serving what we can no longer vouch for. */
    if (error && node->contents && contents_freshness(tree, node) == EXPIRED)
        page_cache_drop(&node->contents->page_cache);
    tree_unlock(tree);
}

void refresh_node(struct upkeep *upkeep, struct node *node)
{
    if (!node->is_refreshing)
        node->is_refreshing = start(upkeep, (struct refresh){.run = check_node, .node = node}, "");
}

void refresh_used_node(struct upkeep *upkeep, struct node *node)
{
    if (!node->is_guessed)
        refresh_node(upkeep, node);
}

void refresh_folders(struct upkeep *upkeep, const struct node *node)
{
    const struct dentry *name =
        node_has_fixed_stamp(upkeep->tree, node) ? node_first_name(node) : NULL;
    for (; name; name = node_first_name(name->parent))
        if (freshness(upkeep->tree, node, name->parent->checked_ns) == AGEING)
            refresh_used_node(upkeep, name->parent);
}

static void look_up_name(struct refresh *refresh)
{
    struct tree *tree = refresh->upkeep->tree;
    struct found found;

    if (name_find(refresh->upkeep->checker, refresh->node, refresh->name, &found, NULL) == 0)
        node_put(tree, found.node);
    tree_lock(tree);
    struct dentry *entry = tree_find_entry(tree, refresh->node, refresh->name);
    if (entry)
        entry->is_refreshing = false;
    /* A node without a name cannot be trimmed, so the kernel has to let go of it now. */
    if (entry && refresh->named_id && (!entry->node || entry->node->id != refresh->named_id))
        notify_drop_name(refresh->upkeep->kernel, refresh->node, refresh->name);
    tree_unlock(tree);
}

void refresh_entry(struct upkeep *upkeep, struct dentry *entry)
{
    struct refresh wanted = {
        .run = look_up_name, .node = entry->parent, .named_id = entry->node ? entry->node->id : 0};
    if (!entry->is_refreshing)
        entry->is_refreshing = start(upkeep, wanted, entry->name);
}

static void attach_handle(struct refresh *refresh)
{
    attach_if_deferred(refresh->upkeep->checker, refresh->handle);
    handle_put(refresh->handle);
}

void refresh_descriptor(struct upkeep *upkeep, struct handle *handle)
{
    struct refresh wanted = {.run = attach_handle, .node = handle->node, .handle = handle};
    if (!start_in(upkeep->pools->calls, upkeep, wanted, "")) /* it is a program's open */
        handle_put(handle);
}

static void load_xattrs(struct refresh *refresh)
{
    xattrs_load(refresh->upkeep->checker, refresh->node, refresh->descriptor->fd);
    descriptor_put(refresh->descriptor);
}

void refresh_xattrs(struct upkeep *upkeep, struct node *node, struct descriptor *descriptor)
{
    struct refresh wanted = {.run = load_xattrs, .node = node, .descriptor = descriptor};
    if (!deferral_lacks_xattrs(node))
        return;
    descriptor_get(descriptor);
    if (!start(upkeep, wanted, ""))
        descriptor_put(descriptor);
}

static void load_attribute(struct refresh *refresh)
{
    bool is_listing = refresh->kind == ATTRIBUTE_LISTING;
    struct credentials asker = credentials_of(&refresh->caller, is_listing);
    struct attribute *attribute;

    credentials_use(is_listing ? &asker : NULL);
    if (attribute_load(refresh->upkeep->checker, refresh->node, refresh->kind, refresh->name,
                       &attribute) == 0)
        attribute_put(attribute);
    credentials_use(NULL);
    free(asker.groups);
}

void refresh_top_acl(struct upkeep *upkeep)
{
    struct tree *tree = upkeep->tree;
    struct refresh wanted = {.run = load_attribute, .node = tree->root, .kind = ATTRIBUTE_XATTR};

    tree_lock(tree);
    start(upkeep, wanted, ACL_PREFIX "access");
    tree_unlock(tree);
}

struct attribute *use_attribute(struct upkeep *upkeep, const struct caller *caller,
                                uint64_t node_id, enum attribute_kind kind, const char *name)
{
    struct tree *tree = upkeep->tree;
    tree_lock(tree);
    struct node *node = tree_node(tree, node_id);
    struct attribute *found = node ? fresh_attribute(tree, node, kind, name) : NULL;
    if (kind == ATTRIBUTE_LISTING && !listing_is_for(node, found, caller_identity(caller)))
        found = NULL;
    attribute_get(found);
    /* One try for each attribute: after a failure it just expires. */
    if (found && !found->was_refreshed && freshness(tree, node, found->checked_ns) == AGEING)
        found->was_refreshed = start(
            upkeep,
            (struct refresh){.run = load_attribute, .node = node, .kind = kind, .caller = *caller},
            name);
    tree_unlock(tree);
    count(upkeep->counters, found ? COUNT_META_HITS : COUNT_META_MISSES, 1);
    return found;
}
