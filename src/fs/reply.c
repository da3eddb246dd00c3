#include "fs/reply.h"

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "fs/contents.h"

uint64_t shown_inode(dev_t device, uint64_t inode)
{
    return device ? inode ^ XXH3_64bits(&device, sizeof(device)) : inode;
}

double lease_seconds(const struct fs *fs, uint64_t checked_ns, struct validity validity)
{
    enum freshness age = freshness_within(fs, checked_ns, validity);
    if (age == EXPIRED)
        return 0;
    /* The kernel comes back when a refresh is due, which is how we learn that it is in use. */
    uint64_t end_ns =
        checked_ns + min_u64(validity.ttl_ns, age == FRESH ? validity.refresh_ns : FOREVER_NS);
    return (double)(end_ns - min_u64(end_ns, clock_now_ns())) / SECOND_NS;
}

double describe_node(const struct fs *fs, const struct node *node, const struct status *status,
                     struct stat *stat)
{
    *stat = node->checked_ns ? node->status.stat : status->stat;
    stat->st_ino =
        fs->backing->mount.names_identify ? node->id : shown_inode(stat->st_dev, stat->st_ino);
    /* The kernel's copy of the last page is padded with zeros, which a larger size would show. */
    if (node->contents && node->contents->kernel.is_growing) {
        stat->st_size = (off_t)min_u64(stat->st_size, node->contents->kernel.size_before_growing);
        return 0;
    }
    return lease_seconds(fs, node->checked_ns, validity_for(fs, node->ttl_ns));
}

void describe_entry(const struct fs *fs, const struct found *found, struct fuse_entry_param *entry)
{
    *entry = (struct fuse_entry_param){
        .ino = found->node->id,
        .entry_timeout =
            lease_seconds(fs, found->name_checked_ns, validity_for(fs, found->node->ttl_ns)),
    };
    entry->attr_timeout = describe_node(fs, found->node, &found->status, &entry->attr);
    found->node->lookups++;
}

void forget_node(struct fs *fs, uint64_t node_id, uint64_t lookups)
{
    tree_lock(&fs->tree);
    struct node *node = tree_node(&fs->tree, node_id);
    if (node)
        tree_forget(&fs->tree, node, lookups);
    tree_unlock(&fs->tree);
}

void reply_attributes(struct fs *fs, fuse_req_t request, const struct node *node,
                      const struct status *status)
{
    struct stat stat;
    if (!request)
        return;
    tree_lock(&fs->tree);
    double seconds = describe_node(fs, node, status, &stat);
    tree_unlock(&fs->tree);
    fuse_reply_attr(request, &stat, seconds);
}

void reply_entry(struct fs *fs, fuse_req_t request, const struct found *found)
{
    struct fuse_entry_param entry;
    tree_lock(&fs->tree);
    describe_entry(fs, found, &entry);
    tree_unreference(&fs->tree, found->node);
    tree_unlock(&fs->tree);
    if (!request || fuse_reply_entry(request, &entry) < 0)
        forget_node(fs, entry.ino, 1);
}
