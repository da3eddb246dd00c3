#include <errno.h>

#include "check/check.h"
#include "check/lookup.h"
#include "kernel/alias.h"
#include "kernel/control_entry.h"
#include "meta/listing.h"
#include "meta/path.h"
#include "ops/call.h"

struct lookup_call {
    struct call call;
    bool is_retry; /* see retry.h */
    char name[];
};

/*
 * The kernel gets no lease on a missing name. It would hold for every user, and could not be ended
 * in time when the name is made in another case.
 */
static void reply_found(struct ops *ops, fuse_req_t request, const struct found *found)
{
    if (found->node)
        reply_entry(ops->tree, request, found);
    else if (request)
        fuse_reply_entry(request, &(struct fuse_entry_param){0});
}

static bool is_recallable(const struct dentry *entry, uint64_t asker)
{
    if (!entry || !entry->checked_ns)
        return false;
    const struct node *node = entry->node;
    if (!node)
        return missing_entry_is_for(entry, asker);
    return !node->pending_changes && !node->hides_growth &&
           (node->checked_ns || !S_ISREG(node->status.stat.st_mode));
}

/* Returns whether the cache has an answer. found->node is then NULL for a missing name. */
static bool recall(struct ops *ops, const struct caller *caller, fuse_ino_t parent_id,
                   const char *name, bool even_expired, struct found *found)
{
    uint64_t asker = caller_identity(caller);

    tree_lock(ops->tree);
    struct node *parent = tree_node(ops->tree, parent_id);
    struct dentry *entry = parent ? tree_find_entry(ops->tree, parent, name) : NULL;
    enum freshness age = entry_freshness(ops->tree, entry);
    bool has_answer = is_recallable(entry, asker) && (age != EXPIRED || even_expired);
    if (has_answer) {
        found->name_checked_ns = entry->checked_ns;
        if ((found->node = node_get(entry->node)))
            found->status = entry->node->status;
        if (age == AGEING && !(entry->node && entry->node->is_guessed))
            refresh_entry(ops->upkeep, entry);
    } else if (parent && missing_by_listing(ops->tree, parent, name, asker)) {
        found->node = NULL;
        has_answer = true;
        prefetch_note_missing(ops->upkeep, caller, parent);
    }
    enum name_guess guess = entry ? entry->guess : NOT_GUESSED;
    if (entry)
        entry->guess = NOT_GUESSED;
    if (has_answer && guess)
        prefetch_note_name(ops->upkeep, caller, parent, name, guess);
    if (has_answer)
        searches_note(&ops->upkeep->searches, caller->thread, parent, name, !found->node,
                      guess == GUESSED_BY_SEARCH ? FROM_GUESS : FROM_CACHE);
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
    searches_note(&call->ops->upkeep->searches, call->caller.thread, call->node, name, !exists,
                  FROM_BACKING);
    tree_unlock(call->ops->tree);
}

static int run_lookup(struct call *call)
{
    const struct lookup_call *lookup = (struct lookup_call *)call;
    struct orphan orphan = {0};
    struct found found = {0};

    if (!lookup->is_retry && prefetch_await_search(call->ops->upkeep, call->node, lookup->name) &&
        recall(call->ops, &call->caller, call->node->id, lookup->name, false, &found)) {
        reply_found(call->ops, call_take(call), &found);
        return 0;
    }
    tree_lock(call->ops->tree);
    prefetch_note_name(call->ops->upkeep, &call->caller, call->node, lookup->name, NOT_GUESSED);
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
    reply_found(call->ops, call_take(call), &found);
    return 0;
}

/*
 * A look-up holds the lock of the folder above, which is healthy. So the caller is sent on, and
 * waits for the mount's attributes instead. An error stands.
 */
static bool pass_mount_point(struct call *call, fuse_req_t request, int error)
{
    struct found found;

    call->fall_back = NULL; /* one try is enough */
    if (error || !name_find_mount_point(call->ops->checker, call->node,
                                        ((struct lookup_call *)call)->name, &found))
        return false;
    reply_found(call->ops, request, &found);
    return true;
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
    if (backing_hears_probe(ops->backing, name)) {
        fuse_reply_err(request, ENOENT);
        return;
    }
    bool is_retry = retry_wants_lookup(&ops->resolver->retries, caller.thread, name);
    bool is_hit = !is_retry && recall(ops, &caller, parent_id, name, false, &found);
    count(ops->counters, is_hit ? COUNT_META_HITS : COUNT_META_MISSES, 1);
    if (is_hit) {
        reply_found(ops, request, &found);
        return;
    }
    struct lookup_call *lookup =
        call_create(request, parent_id, NULL, CALL_QUERY, sizeof(*lookup) + strlen(name) + 1);
    if (!lookup)
        return;
    lookup->call.locks_folder = true;
    lookup->call.fall_back = pass_mount_point;
    lookup->is_retry = is_retry;
    stpcpy(lookup->name, name);
    tree_lock(ops->tree);
    lookup->call.path = path_of_name_for_quota(lookup->call.node, name);
    tree_unlock(ops->tree);
    call_submit(&lookup->call, run_lookup);
}

static void forget(struct ops *ops, fuse_ino_t id, uint64_t lookups)
{
    if (id == CONTROL_FOLDER_ID)
        control_entry_note_forget(ops->kernel);
    else
        forget_node(ops->tree, id, lookups);
}

void op_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    forget(ops_of(request), id, lookups);
    fuse_reply_none(request);
}

void op_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        forget(ops_of(request), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(request);
}
