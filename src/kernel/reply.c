#include "kernel/reply.h"

#include <sys/sysmacros.h>

#include "meta/freshness.h"
#include "meta/identity.h"

static struct stat widen(const struct narrow_stat *stat)
{
    return (struct stat){.st_mode = stat->st_mode,
                         .st_nlink = stat->st_nlink,
                         .st_uid = stat->st_uid,
                         .st_gid = stat->st_gid,
                         .st_rdev = stat->st_rdev,
                         .st_size = stat->st_size,
                         .st_blksize = stat->st_blksize,
                         .st_blocks = stat->st_blocks,
                         .st_atim = stat->st_atim,
                         .st_mtim = stat->st_mtim,
                         .st_ctim = stat->st_ctim};
}

struct description describe_node(const struct tree *tree, const struct node *node,
                                 const struct status *status)
{
    assert_held(&tree->lock);
    if (node->checked_ns)
        status = &node->status;
    struct description shown = {widen(&status->stat), status->birth_wall_ns, 0};
    shown.stat.st_ino = node_shown_inode(node);
    /* The kernel's copy of the last page is padded with zeros, which a larger size would show. */
    if (node_limits_size(node))
        shown.stat.st_size = (off_t)min_u64(shown.stat.st_size, node->shown_size);
    else
        shown.lease_seconds =
            lease_seconds(tree, node->checked_ns, validity_for(tree, node->ttl_ns));
    return shown;
}

void describe_entry(const struct tree *tree, const struct found *found,
                    struct fuse_entry_param *entry)
{
    struct node *node = found->node;
    struct description shown = describe_node(tree, node, &found->status);
    *entry = (struct fuse_entry_param){
        .ino = node->id,
        .attr = shown.stat,
        .attr_timeout = shown.lease_seconds,
        .entry_timeout =
            lease_seconds(tree, found->name_checked_ns, validity_for(tree, node->ttl_ns)),
    };
    node->lookups += node->lookups < UINT32_MAX;
    tree_note_change(tree, node);
}

void forget_node(struct tree *tree, uint64_t node_id, uint64_t lookups)
{
    tree_lock(tree);
    struct node *node = tree_node(tree, node_id);
    if (node)
        tree_forget(tree, node, lookups);
    tree_unlock(tree);
}

static struct statx_timestamp to_timestamp(struct timespec time)
{
    return (struct statx_timestamp){.tv_sec = time.tv_sec, .tv_nsec = time.tv_nsec};
}

static void reply_statx(fuse_req_t request, const struct description *shown)
{
    const struct stat *stat = &shown->stat;
    uint64_t lease_ns = (uint64_t)(shown->lease_seconds * SECOND_NS);
    /* struct fuse_statx_out, whose last part is laid out as struct statx. */
    struct {
        uint64_t lease_seconds;
        uint32_t lease_nanoseconds, flags;
        uint64_t spare[2];
        struct statx statx;
    } reply = {
        lease_ns / SECOND_NS,
        lease_ns % SECOND_NS,
        .statx = {.stx_mask = STATX_BASIC_STATS | (shown->birth_wall_ns ? STATX_BTIME : 0),
                  .stx_blksize = stat->st_blksize,
                  .stx_nlink = stat->st_nlink,
                  .stx_uid = stat->st_uid,
                  .stx_gid = stat->st_gid,
                  .stx_mode = stat->st_mode,
                  .stx_ino = stat->st_ino,
                  .stx_size = stat->st_size,
                  .stx_blocks = stat->st_blocks,
                  .stx_atime = to_timestamp(stat->st_atim),
                  .stx_btime = {.tv_sec = (int64_t)(shown->birth_wall_ns / SECOND_NS),
                                .tv_nsec = shown->birth_wall_ns % SECOND_NS},
                  .stx_ctime = to_timestamp(stat->st_ctim),
                  .stx_mtime = to_timestamp(stat->st_mtim),
                  .stx_rdev_major = major(stat->st_rdev),
                  .stx_rdev_minor = minor(stat->st_rdev)},
    };
    fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}

void reply_status(fuse_req_t request, const struct description *description, bool is_statx)
{
    if (request && is_statx)
        reply_statx(request, description);
    else if (request)
        fuse_reply_attr(request, &description->stat, description->lease_seconds);
}

void reply_entry(struct tree *tree, fuse_req_t request, const struct found *found)
{
    struct fuse_entry_param entry;
    tree_lock(tree);
    describe_entry(tree, found, &entry);
    node_put(tree, found->node);
    tree_unlock(tree);
    if (!request || fuse_reply_entry(request, &entry) < 0)
        forget_node(tree, entry.ino, 1);
}
