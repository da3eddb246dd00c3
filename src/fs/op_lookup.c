#include <errno.h>
#include <string.h>

#include "fs/call.h"
#include "fs/control.h"
#include "fs/lookahead.h"
#include "fs/names.h"
#include "fs/operations.h"
#include "fs/ruling.h"

#define RULED_LEASE_SECONDS 0.25

struct lookup_call {
    struct call call;
    char name[];
};

static void reply_missing(struct fs *fs, fuse_req_t request, fuse_ino_t parent_id, const char *name,
                          uint64_t checked_ns)
{
    tree_lock(&fs->tree);
    struct validity validity = ruling_missing(fs, tree_node(&fs->tree, parent_id), name);
    tree_unlock(&fs->tree);
    struct fuse_entry_param none = {.entry_timeout = lease_seconds(fs, checked_ns, validity)};
    /* New rules cannot call such a lease back, so it is short, and our own entry answers. */
    if (fs->config.store.has_rules && none.entry_timeout > RULED_LEASE_SECONDS)
        none.entry_timeout = RULED_LEASE_SECONDS;
    if (request)
        fuse_reply_entry(request, &none);
}

static bool is_recallable(const struct entry *entry)
{
    if (!entry || !entry->checked_ns)
        return false;
    const struct node *node = entry->node;
    return !node || (!node->removals && (node->checked_ns || !S_ISREG(node->status.stat.st_mode)));
}

/* A removal that began before the race was lost leaves no remains, so its node is no answer. */
static void await_removal(struct tree *tree, const struct node *parent, const char *name)
{
    if (!tree_is_contended(tree))
        return;
    tree_lock(tree);
    struct entry *entry = tree_find_entry(tree, parent, name);
    struct node *node = entry ? entry->node : NULL;
    if (node)
        node->references++;
    while (node && node->removals)
        pthread_cond_wait(&tree->move_ended, &tree->lock);
    tree_unreference(tree, node);
    tree_unlock(tree);
}

/* Returns whether the cache has an answer. found->node is then NULL for a missing name. */
static bool recall(struct fs *fs, fuse_ino_t parent_id, const char *name, bool even_expired,
                   struct found *found)
{
    tree_lock(&fs->tree);
    struct node *parent = tree_node(&fs->tree, parent_id);
    struct entry *entry = parent ? tree_find_entry(&fs->tree, parent, name) : NULL;
    enum freshness age = entry_freshness(fs, entry);
    bool has_answer = is_recallable(entry) && (age != EXPIRED || even_expired);
    if (has_answer) {
        found->node = entry->node;
        found->name_checked_ns = entry->checked_ns;
        if (entry->node) {
            entry->node->references++;
            found->status = entry->node->status;
        }
        if (age == AGEING)
            entry_refresh(fs, entry);
    }
    tree_unlock(&fs->tree);
    return has_answer;
}

static void reply_found(struct fs *fs, fuse_req_t request, fuse_ino_t parent_id, const char *name,
                        const struct found *found)
{
    if (found->node)
        reply_entry(fs, request, found);
    else
        reply_missing(fs, request, parent_id, name, found->name_checked_ns);
}

static int run_lookup(struct call *call)
{
    const char *name = ((struct lookup_call *)call)->name;
    struct fs *fs = call->fs;
    struct found found = {0};

    lookahead_note_miss(fs, call->node, name);
    await_removal(&fs->tree, call->node, name);
    int error = name_find(fs, call->node, name, &found);
    if (error == -ENOENT)
        found.node = NULL;
    else if (error &&
             !(may_serve_stale(fs, error) && recall(fs, call->node->id, name, true, &found)))
        return error;
    reply_found(fs, call_take(call), call->node->id, name, &found);
    return 0;
}

void op_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    struct fs *fs = fs_of(request);
    struct found found;

    if (is_control_id(parent_id) || is_control_name(parent_id, name)) {
        control_lookup(request, parent_id, name);
        return;
    }
    if (recall(fs, parent_id, name, false, &found)) {
        count(&fs->counters, COUNT_META_HITS, 1);
        reply_found(fs, request, parent_id, name, &found);
        return;
    }
    count(&fs->counters, COUNT_META_MISSES, 1);
    size_t name_bytes = strlen(name) + 1;
    struct lookup_call *lookup =
        call_create(request, parent_id, NULL, CALL_QUERY, sizeof(*lookup) + name_bytes);
    if (!lookup)
        return;
    memcpy(lookup->name, name, name_bytes);
    call_submit(&lookup->call, run_lookup);
}

void op_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    forget_node(fs_of(request), id, lookups);
    fuse_reply_none(request);
}

void op_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        forget_node(fs_of(request), forgets[i].ino, forgets[i].nlookup);
    fuse_reply_none(request);
}
