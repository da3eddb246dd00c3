#include <errno.h>

#include "check/check.h"
#include "check/lookup.h"
#include "kernel/alias.h"
#include "meta/listing.h"
#include "ops/call.h"

#define RULED_LEASE_SECONDS 0.25

struct lookup_call {
    struct call call;
    bool is_retry; /* see retry.h */
    char name[];
};

static double lease_for_missing(struct ops *ops, fuse_ino_t parent_id, const char *name,
                                uint64_t checked_ns)
{
    tree_lock(ops->tree);
    const struct node *parent = tree_node(ops->tree, parent_id);
    /* The kernel could not be told in time that the name has been made in another case. */
    double seconds =
        !parent || parent->status.traits->may_fold_case
            ? 0
            : lease_seconds(ops->tree, checked_ns, missing_name_validity(ops->tree, parent, name));
    tree_unlock(ops->tree);
    /* New rules cannot call such a lease back, so it is short, and our own entry answers. */
    bool has_rules = store_config(ops->files->store)->has_rules;
    return has_rules && seconds > RULED_LEASE_SECONDS ? RULED_LEASE_SECONDS : seconds;
}

static void reply_found(struct ops *ops, fuse_req_t request, fuse_ino_t parent_id, const char *name,
                        const struct found *found)
{
    if (found->node)
        reply_entry(ops->tree, request, found);
    else if (request)
        fuse_reply_entry(
            request, &(struct fuse_entry_param){.entry_timeout = lease_for_missing(
                                                    ops, parent_id, name, found->name_checked_ns)});
}

static bool is_recallable(const struct dentry *entry)
{
    if (!entry || !entry->checked_ns)
        return false;
    const struct node *node = entry->node;
    return !node || (!node->pending_changes && !node->hides_growth &&
                     (node->checked_ns || !S_ISREG(node->status.stat.st_mode)));
}

/* Returns whether the cache has an answer. found->node is then NULL for a missing name. */
static bool recall(struct ops *ops, const struct caller *caller, fuse_ino_t parent_id,
                   const char *name, bool even_expired, struct found *found)
{
    tree_lock(ops->tree);
    struct node *parent = tree_node(ops->tree, parent_id);
    struct dentry *entry = parent ? tree_find_entry(ops->tree, parent, name) : NULL;
    enum freshness age = entry_freshness(ops->tree, entry);
    bool has_answer = is_recallable(entry) && (age != EXPIRED || even_expired);
    if (has_answer) {
        found->name_checked_ns = entry->checked_ns;
        if ((found->node = node_get(entry->node)))
            found->status = entry->node->status;
        if (age == AGEING && !(entry->node && entry->node->is_guessed))
            refresh_entry(ops->upkeep, entry);
    } else if (parent && (found->name_checked_ns = missing_by_listing(ops->tree, parent, name))) {
        found->node = NULL;
        has_answer = true;
        prefetch_note_missing(ops->upkeep, caller, parent);
    }
    if (entry && entry->is_unused) {
        entry->is_unused = false;
        if (has_answer)
            prefetch_note_name(ops->upkeep, caller, parent, name, true);
    }
    tree_unlock(ops->tree);
    return has_answer;
}

/* A name that has appeared since the listing shows a folder whose listings are soon wrong. */
static void note_outcome(struct call *call, const char *name, bool exists)
{
    struct listed listed;
    uint64_t position;

    tree_lock(call->ops->tree);
    const struct attribute *listing = known_listing(call->ops->tree, call->node);
    if (!exists || (listing && !listing_find(listing, name, &position, &listed)))
        call->node->lacks_names = !exists;
    tree_unlock(call->ops->tree);
}

static int run_lookup(struct call *call)
{
    const struct lookup_call *lookup = (struct lookup_call *)call;
    struct orphan orphan = {0};
    struct found found = {0};

    tree_lock(call->ops->tree);
    prefetch_note_name(call->ops->upkeep, &call->caller, call->node, lookup->name, false);
    tree_unlock(call->ops->tree);
    int error = name_find(call->ops->checker, call->node, lookup->name, &found,
                          lookup->is_retry ? &orphan : NULL);
    mode_t mode = found.status.stat.st_mode;
    bool path_may_go_on = !error && (S_ISDIR(mode) || S_ISLNK(mode));
    if (lookup->is_retry && !path_may_go_on)
        retry_end_lookup(&call->ops->resolver->retries, call->caller.thread, lookup->name,
                         error ? 0 : found.node->id, orphan);
    if (!error || error == -ENOENT)
        note_outcome(call, lookup->name, !error);
    if (error == -ENOENT)
        found.node = NULL;
    else if (error &&
             !(may_serve_stale(call->ops->checker, error) &&
               recall(call->ops, &call->caller, call->node->id, lookup->name, true, &found)))
        return error;
    if (found.node)
        node_await_size(call->ops->tree, found.node, false);
    reply_found(call->ops, call_take(call), call->node->id, lookup->name, &found);
    return 0;
}

void op_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    struct ops *ops = ops_of(request);
    struct caller caller = caller_of(request);
    struct found found;

    if (parent_id == CONTROL_FOLDER_ID && alias_answer(ops->kernel, request, name))
        return;
    if (is_control_id(parent_id) || is_control_name(parent_id, name)) {
        control_lookup(request, parent_id, name);
        return;
    }
    bool is_retry = retry_wants_lookup(&ops->resolver->retries, caller.thread, name);
    bool is_hit = !is_retry && recall(ops, &caller, parent_id, name, false, &found);
    count(ops->counters, is_hit ? COUNT_META_HITS : COUNT_META_MISSES, 1);
    if (is_hit) {
        reply_found(ops, request, parent_id, name, &found);
        return;
    }
    struct lookup_call *lookup =
        call_create(request, parent_id, NULL, CALL_QUERY, sizeof(*lookup) + strlen(name) + 1);
    if (!lookup)
        return;
    lookup->is_retry = is_retry;
    stpcpy(lookup->name, name);
    call_submit(&lookup->call, run_lookup);
}

void op_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    forget_node(ops_of(request)->tree, id, lookups);
    fuse_reply_none(request);
}

void op_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        forget_node(ops_of(request)->tree, forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(request);
}
