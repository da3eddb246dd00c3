/* Listings. A handle keeps the one that it started with, so changes never shift its positions. */
#include <errno.h>
#include <stdlib.h>

#include "fs/call.h"
#include "fs/control.h"
#include "fs/fact_load.h"
#include "fs/handle.h"
#include "fs/listing.h"
#include "fs/names.h"
#include "fs/operations.h"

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

void op_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct fs *fs = fs_of(request);
    tree_lock(&fs->tree);
    struct node *node = tree_node(&fs->tree, id);
    bool is_known = node || is_control_id(id);
    struct handle *handle = is_known ? handle_create(fs, node, info->flags) : NULL;
    info->fh = handle ? handle->id : 0;
    tree_unlock(&fs->tree);
    if (!handle) {
        fuse_reply_err(request, is_known ? ENOMEM : ESTALE);
        return;
    }
    if (fuse_reply_open(request, info) < 0)
        handle_close(handle);
}

/* Gives attributes only where they are cached: a plain `ls` must not pay for a stat a name. */
static void describe_listed(struct fs *fs, struct node *directory, const struct listed *listed,
                            struct fuse_entry_param *described)
{
    tree_lock(&fs->tree);
    struct entry *entry = tree_find_entry(&fs->tree, directory, listed->name);
    if (entry && entry->node && entry_freshness(fs, entry) != EXPIRED) {
        struct found found = {entry->node, entry->node->status, entry->checked_ns};
        describe_entry(fs, &found, described);
    }
    tree_unlock(&fs->tree);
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
        describe_listed(fs_of(request), directory, listed, &entry);
        fuse_add_direntry_plus(request, at, room, listed->name, &entry, next);
        if (entry.ino)
            reply->looked_up[reply->looked_up_count++] = entry.ino;
    }
    reply->size += size;
    return true;
}

/* Takes over the reference to the listing. Accepts a NULL request. */
static void reply_listing(fuse_req_t request, struct handle *handle, struct fact *listing,
                          struct listing_query query)
{
    struct fs *fs = handle->fs;
    struct listing_reply reply;
    struct listed listed;

    tree_lock(&fs->tree);
    struct fact *old = handle->snapshot;
    handle->snapshot = listing;
    listing->references++;
    tree_unlock(&fs->tree);
    fact_put(old);

    reply.size = reply.looked_up_count = 0;
    reply.room = min_u64(query.size, sizeof(reply.bytes));
    while (request && listing_get(listing, query.position, &listed) &&
           add_listed(request, handle->node, &listed, &query, &reply))
        query.position++;
    fact_put(listing);
    if (request && fuse_reply_buf(request, reply.bytes, reply.size) < 0)
        for (size_t i = 0; i < reply.looked_up_count; i++)
            forget_node(fs, reply.looked_up[i], 1);
}

static int run_readdir(struct call *call)
{
    struct fact *listing = NULL;
    int error = listing_load(call->fs, call->node, &listing);
    if (error && may_serve_stale(call->fs, error))
        listing = fact_find_expired(call->fs, call->node, FACT_LISTING, "");
    if (!listing)
        return error;
    reply_listing(call_take(call), call->handle, listing, ((struct readdir_call *)call)->query);
    return 0;
}

static void read_directory(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info,
                           struct listing_query query)
{
    struct fs *fs = fs_of(request);
    if (is_control_id(id)) {
        control_readdir(request, query.size, query.position, query.with_attributes);
        return;
    }
    struct handle *handle = handle_get(fs, info);
    tree_lock(&fs->tree);
    struct fact *listing = query.position > 0 ? handle->snapshot : NULL;
    if (listing)
        listing->references++;
    tree_unlock(&fs->tree);
    bool is_cached = listing || (listing = fact_recall(fs, id, FACT_LISTING, ""));
    if (is_cached)
        reply_listing(request, handle, listing, query);
    handle_put(handle);
    if (is_cached)
        return;
    struct readdir_call *readdir = call_create(request, id, info, CALL_QUERY, sizeof(*readdir));
    if (!readdir)
        return;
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
