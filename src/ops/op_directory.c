/* Listings. A handle keeps the one that it started with, so changes never shift its positions. */
#include <errno.h>

#include "check/load.h"
#include "kernel/reply.h"
#include "meta/listing.h"
#include "ops/call.h"

#define MAX_REPLY_BYTES (64 * KIB)
/* An entry with attributes takes more than this, which bounds the look-ups in one reply. */
enum {
    LEAST_PLUS_ENTRY_BYTES = 128
};

struct listing_query {
    size_t size;
    uint64_t position;
    bool with_attributes;
};

struct readdir_call {
    struct call call;
    struct listing_query query;
};

struct listing_reply {
    char bytes[MAX_REPLY_BYTES];
    size_t size, room;
    uint64_t looked_up[MAX_REPLY_BYTES / LEAST_PLUS_ENTRY_BYTES];
    size_t looked_up_count;
};

/* Takes over the descriptor. Accepts a NULL request. */
static void reply_opened(struct ops *ops, fuse_req_t request, struct node *node,
                         struct opened opened)
{
    tree_lock(ops->tree);
    struct handle *handle = handle_create(ops->files, node, O_RDONLY, &(struct caller){0}, opened);
    struct fuse_file_info info = {.fh = handle ? handle->id : 0};
    tree_unlock(ops->tree);
    if (handle && (!request || fuse_reply_open(request, &info) < 0))
        handle_close(handle);
    else if (!handle && request)
        fuse_reply_err(request, ENOMEM);
}

/*
 * The kernel looks a path up again after ESTALE from an open, but not from a readdir. Any other
 * error is left to the readdir, which may have a stale listing to serve.
 */
static int run_opendir(struct call *call)
{
    struct opened opened;
    if (directory_open(call->ops->checker, call->node, false, &opened) == -ESTALE)
        return -ESTALE;
    reply_opened(call->ops, call_take(call), call->node, opened);
    return 0;
}

void op_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct ops *ops = ops_of(request);
    struct caller caller = caller_of(request);
    (void)info;
    tree_lock(ops->tree);
    struct node *node = node_get(tree_node(ops->tree, id));
    const struct attribute *listing =
        node ? fresh_attribute(ops->tree, node, ATTRIBUTE_LISTING, "") : NULL;
    bool needs_no_call = is_control_id(id) || node == ops->tree->root ||
                         listing_is_for(node, listing, caller_identity(&caller));
    if (node)
        prefetch_note_opendir(ops->upkeep, &caller, node);
    tree_unlock(ops->tree);
    struct call *call =
        needs_no_call ? NULL : call_create(request, id, NULL, CALL_QUERY, sizeof(*call));
    if (call)
        call_submit(call, run_opendir);
    else if (needs_no_call)
        reply_opened(ops, request, node, (struct opened){0});
    node_put(ops->tree, node);
}

/* Gives attributes only where they are cached: a plain `ls` must not pay for a stat a name. */
static void describe_listed(struct ops *ops, struct node *directory, const struct listed *listed,
                            struct fuse_entry_param *described)
{
    tree_lock(ops->tree);
    struct dentry *entry = tree_peek_entry(ops->tree, directory, listed->name);
    /* Only a look-up shows that a name which was fetched ahead is of use. */
    if (entry && entry->node && !entry->guess && entry_freshness(ops->tree, entry) != EXPIRED) {
        struct found found = {entry->node, entry->node->status, entry->checked_ns};
        describe_entry(ops->tree, &found, described);
        aging_use(&ops->tree->aging, entry);
    }
    tree_unlock(ops->tree);
}

/* Returns false if it does not fit. */
static bool add_listed(fuse_req_t request, struct node *directory, const struct listed *listed,
                       const struct listing_query *query, struct listing_reply *reply)
{
    struct fuse_entry_param entry = {.attr = {.st_ino = listed->inode, .st_mode = listed->type}};
    char *at = reply->bytes + reply->size;
    size_t room = reply->room - reply->size;
    off_t next = (off_t)query->position + 1;

    size_t size = query->with_attributes
                      ? fuse_add_direntry_plus(request, NULL, 0, listed->name, &entry, next)
                      : fuse_add_direntry(request, at, room, listed->name, &entry.attr, next);
    if (size > room)
        return false;
    if (query->with_attributes) {
        describe_listed(ops_of(request), directory, listed, &entry);
        fuse_add_direntry_plus(request, at, room, listed->name, &entry, next);
        if (entry.ino)
            reply->looked_up[reply->looked_up_count++] = entry.ino;
    }
    reply->size += size;
    return true;
}

/* After the daemon's death, a changed listing would make the program skip or repeat names. */
static bool has_same_positions(struct handle *handle, const struct attribute *listing)
{
    if (!handle->lost_listing)
        return true;
    struct attribute *snapshot = handle_text(handle, NULL);
    bool is_same = snapshot || listing_digest(listing) == handle->lost_listing;
    attribute_put(snapshot);
    return is_same;
}

/* Takes over the reference to the listing. Accepts a NULL request. */
static void reply_listing(fuse_req_t request, struct handle *handle, struct attribute *listing,
                          struct listing_query query)
{
    struct listing_reply reply;
    struct listed listed;

    if (query.position > 0 && !has_same_positions(handle, listing)) {
        attribute_put(listing);
        if (request)
            fuse_reply_err(request, ESTALE);
        return;
    }
    listing = handle_text(handle, listing);
    listing->was_shown = true;
    reply.size = reply.looked_up_count = 0;
    reply.room = min_u64(query.size, sizeof(reply.bytes));
    while (request && listing_get(listing, query.position, &listed) &&
           add_listed(request, handle->node, &listed, &query, &reply))
        query.position++;
    attribute_put(listing);
    if (request && fuse_reply_buf(request, reply.bytes, reply.size) < 0)
        for (size_t i = 0; i < reply.looked_up_count; i++)
            forget_node(handle->files->tree, reply.looked_up[i], 1);
}

static int run_readdir(struct call *call)
{
    struct attribute *listing;
    struct opened opened = handle_take_directory(call->handle);
    int error = opened.descriptor ? directory_list(call->ops->checker, call->node, opened, &listing)
                                  : -EBADF;
    if (error)
        error = attribute_load_or_recall(call->ops->checker, call->node, ATTRIBUTE_LISTING, "",
                                         &listing);
    if (error)
        return error;
    reply_listing(call_take(call), call->handle, listing, ((struct readdir_call *)call)->query);
    prefetch_resume(call->ops->upkeep);
    return 0;
}

static void read_directory(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info,
                           struct listing_query query)
{
    struct ops *ops = ops_of(request);
    if (is_control_id(id)) {
        control_readdir(request, query.size, query.position, query.with_attributes);
        return;
    }
    struct caller caller = caller_of(request);
    struct handle *handle = handle_get(ops->files, info->fh);
    struct attribute *listing = query.position > 0 ? handle_text(handle, NULL) : NULL;
    bool is_cached =
        listing || (listing = use_attribute(ops->upkeep, &caller, id, ATTRIBUTE_LISTING, ""));
    if (is_cached)
        reply_listing(request, handle, listing, query);
    handle_put(handle);
    if (is_cached)
        return;
    struct readdir_call *readdir = call_create(request, id, info, CALL_QUERY, sizeof(*readdir));
    if (!readdir)
        return;
    readdir->call.locks_folder = true;
    readdir->query = query;
    call_submit(&readdir->call, run_readdir);
}

void op_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t position,
                struct fuse_file_info *info)
{
    read_directory(request, id, info, (struct listing_query){size, position, false});
}

void op_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t position,
                    struct fuse_file_info *info)
{
    read_directory(request, id, info, (struct listing_query){size, position, true});
}
