#include "meta/stamps.h"

#include <stdlib.h>

#define DECADES_S (20LL * 365 * 24 * 3600)
/* 1990. Earlier times are tools' constants: 0, 1, zip's 1980, npm's 1985. */
#define FIRST_REAL_STAMP_S 631152000
#define RECENT_S 60
#define DAY_S 86400

enum {
    NEIGHBOUR_S = 2 /* FAT's granule */
};

static int64_t mtime_s(const struct node *node)
{
    return node->status.stat.st_mtim.tv_sec;
}

static int64_t age_s(const struct node *node)
{
    return (int64_t)(clock_wall_ns() / SECOND_NS) - (mtime_s(node) > 0 ? mtime_s(node) : 0);
}

static bool may_be_fixed(const struct node *node)
{
    const struct status *status = &node->status;
    return S_ISREG(status->stat.st_mode) && status->stat.st_mtim.tv_nsec == 0 &&
           status_rests_on_mtime(status);
}

/* An object store makes its folders' times up. */
static bool has_folder_stamps(const struct node *node)
{
    return !node->status.traits->flush_uploads;
}

static size_t slot_of(int64_t seconds)
{
    return (uint64_t)seconds % SHARED_STAMP_SLOTS;
}

/* A clock moves on while many files are written, and a constant does not. */
static bool note_neighbours(struct tree *tree, int64_t seconds)
{
    bool has_any = false;
    for (int64_t near = seconds - NEIGHBOUR_S; near <= seconds + NEIGHBOUR_S; near++) {
        struct shared_stamp *other = &tree->shared_stamps[slot_of(near)];
        if (near != seconds && other->seconds == near) {
            other->is_from_clock = has_any = true;
            other->is_fixed = false;
        }
    }
    return has_any;
}

/* Returns whether it has all its files now. */
static bool add_sharer(const struct tree *tree, struct shared_stamp *stamp, uint64_t id)
{
    unsigned count = 0;
    for (unsigned i = 0; i < SHARING_FILES; i++) {
        const struct node *other = stamp->node_ids[i] ? tree_node(tree, stamp->node_ids[i]) : NULL;
        if (other && other->id != id && node_first_name(other) &&
            mtime_s(other) == stamp->seconds && count + 1 < SHARING_FILES)
            stamp->node_ids[count++] = other->id;
    }
    stamp->node_ids[count++] = id;
    for (unsigned i = count; i < SHARING_FILES; i++)
        stamp->node_ids[i] = 0;
    return count == SHARING_FILES;
}

struct shared_stamp *stamps_note_file(struct tree *tree, const struct node *node)
{
    struct shared_stamp *stamp = &tree->shared_stamps[slot_of(mtime_s(node))];

    assert_held(&tree->lock);
    if (!may_be_fixed(node) || !has_folder_stamps(node) || age_s(node) >= DECADES_S)
        return NULL;
    bool has_neighbours = note_neighbours(tree, mtime_s(node));
    if (stamp->is_fixed)
        return NULL;
    if (stamp->seconds != mtime_s(node))
        *stamp = (struct shared_stamp){.seconds = mtime_s(node)};
    stamp->is_from_clock |= has_neighbours || llabs(age_s(node)) < RECENT_S;
    return !stamp->is_from_clock && add_sharer(tree, stamp, node->id) ? stamp : NULL;
}

bool node_has_fixed_stamp(const struct tree *tree, const struct node *node)
{
    const struct shared_stamp *stamp = &tree->shared_stamps[slot_of(mtime_s(node))];

    assert_held(&tree->lock);
    if (!may_be_fixed(node) || !node_first_name(node))
        return false;
    if (!has_folder_stamps(node))
        return mtime_s(node) < FIRST_REAL_STAMP_S;
    return age_s(node) >= DECADES_S || (stamp->is_fixed && stamp->seconds == mtime_s(node));
}

bool node_may_share_stamp(const struct tree *tree, const struct node *node)
{
    const struct shared_stamp *stamp = &tree->shared_stamps[slot_of(mtime_s(node))];
    const struct dentry *name = node_first_name(node);

    return name && may_be_fixed(node) && stamp->seconds == mtime_s(node) && !stamp->is_fixed &&
           !stamp->is_from_clock && name->parent->child_count < SHARING_FILES &&
           mtime_s(name->parent) > mtime_s(node) + DAY_S;
}

uint64_t folder_stamp_checked_ns(const struct tree *tree, const struct node *folder)
{
    const struct folder_stamp *stamp = &folder->folder->stamp;
    bool has_settled =
        stamp->any & DIGEST_IS_PROVISIONAL &&
        tree->config.now_ns() >= stamp->seen_ns + status_granularity_ns(&folder->status);
    return has_settled ? 0 : folder->checked_ns;
}

uint32_t node_folder_digest(const struct tree *tree, const struct node *node)
{
    const struct dentry *name = node_first_name(node);
    uint32_t digest = 0;
    bool has_real_stamp = false;

    assert_held(&tree->lock);
    /* Nothing would show a replacement here, so each ttl has a digest of its own. */
    if (name && node->ttl_ns < FOREVER_NS && mtime_s(node) < FIRST_REAL_STAMP_S &&
        (!has_folder_stamps(node) || mtime_s(name->parent) < FIRST_REAL_STAMP_S))
        digest = digest_add(digest, tree->config.now_ns() / max_u64(node->ttl_ns, 1), true);
    /*
     * Our own change of a folder may hide an outside one, and so counts too. But above a folder
     * with a stamp of its own it does not, or each build would drop all that lies below its output.
     */
    for (; name && has_folder_stamps(node); name = node_first_name(name->parent)) {
        const struct folder_stamp *stamp = &name->parent->folder->stamp;
        uint32_t part = has_real_stamp ? stamp->outside : stamp->any;
        digest = digest_add(digest, part, part & DIGEST_IS_PROVISIONAL);
        has_real_stamp |= mtime_s(name->parent) > mtime_s(node);
    }
    return digest_add(digest, 0, false);
}
