/* Removals and renames. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/contents.h"
#include "fs/control.h"
#include "fs/hook.h"
#include "fs/lower.h"
#include "fs/names.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/pin.h"
#include "fs/ruling.h"

enum {
    RELEASE_POLLS = 5
};

/* One name that a move takes away or gives, and what it led to before. */
struct side {
    struct node *parent;
    const char *name;
    struct node *node; /* NULL if the name is missing, or unknown to us */
    bool loses_name;
    struct descriptor *remains;
    struct pin pin;
    struct own_change parent_change, node_change;
};

struct move_call {
    struct call call;
    struct side sides[2]; /* a removal has one; a rename's source comes first */
    unsigned side_count;
    unsigned flags;
    char names[];
};

static bool is_open(struct fs *fs, const struct node *node)
{
    tree_lock(&fs->tree);
    bool open = node_is_open(node);
    tree_unlock(&fs->tree);
    return open;
}

/* Handles that have no descriptor yet could never get one after the name has gone. */
static int keep_readable(struct fs *fs, struct node *node)
{
    /* The release that follows a close() is asynchronous, and may be a moment behind us. */
    for (int i = 0; i < RELEASE_POLLS && backing_is_remote(fs->backing) && is_open(fs, node); i++)
        clock_sleep(MILLISECOND_NS);
    int error = is_open(fs, node) ? contents_ensure_reader(node->contents) : 0;
    /* A file that cannot be read in any case may go. Any other error may pass, so we give up. */
    return error == -EACCES || error == -EPERM || error == -ESTALE || error == -ENOENT ? 0 : error;
}

/*
 * A program may have looked up the file that a rename replaces, and not opened it yet. It gets
 * ESTALE, on which the kernel tries once more. That try must work, since the name never ceased to
 * exist, so for a while replaced files are kept until the kernel forgets them. Not always, because
 * NFS and sshfs show them under a hidden name meanwhile.
 */
static void keep_remains(struct fs *fs, struct side *target)
{
    struct pin pin;
    if (!target->node || !target->loses_name || !tree_is_contended(&fs->tree) ||
        pin_node(fs, target->node, &pin, NULL) < 0)
        return;
    tree_lock(&fs->tree);
    int flags = S_ISREG(target->node->status.stat.st_mode) ? O_RDONLY : O_PATH;
    tree_unlock(&fs->tree);
    pin_open(fs, &pin, flags, &target->remains);
}

/* Call end_side afterwards, whatever this returns. */
static int begin_side(struct fs *fs, struct side *side)
{
    tree_lock(&fs->tree);
    struct entry *entry = tree_find_entry(&fs->tree, side->parent, side->name);
    side->node = entry ? entry->node : NULL;
    if (side->node) {
        side->node->references++;
        side->node->removals += side->loses_name;
    }
    tree_unlock(&fs->tree);

    int error = side->node && side->loses_name ? keep_readable(fs, side->node) : 0;
    own_change_begin(fs, &side->node_change, side->node,
                     side->loses_name ? CHANGE_REMOVAL : CHANGE_METADATA);
    if (side->node && store_tiers(fs->store)) {
        tree_lock(&fs->tree);
        lower_retire(fs, side->node);
        tree_unlock(&fs->tree);
    }
    own_change_begin(fs, &side->parent_change, side->parent, CHANGE_METADATA);
    return error;
}

static void note_removal(struct tree *tree, struct node *node)
{
    struct stat *stat = &node->status.stat;
    node->was_removed = true;
    stat->st_nlink = S_ISDIR(stat->st_mode) || stat->st_nlink == 0 ? 0 : stat->st_nlink - 1;
    if (S_ISDIR(stat->st_mode))
        tree_unindex_node(tree, node);
}

/* Called with the tree's lock. */
static void record(struct tree *tree, struct move_call *move)
{
    struct side *source = &move->sides[0];
    struct side *target = &move->sides[1];
    uint64_t now_ns = clock_now_ns();

    for (unsigned i = 0; i < move->side_count; i++)
        if (move->sides[i].node && move->sides[i].loses_name)
            note_removal(tree, move->sides[i].node);
    /* A name whose node we did not know is left to the next look-up. */
    struct node *left = move->flags & RENAME_EXCHANGE ? target->node : NULL;
    bool is_source_known =
        move->side_count == 1 || left || !(move->flags & (RENAME_EXCHANGE | RENAME_WHITEOUT));
    tree_set_entry(tree, source->parent, source->name, left, is_source_known ? now_ns : 0);
    if (move->side_count == 1)
        return;
    tree_set_entry(tree, target->parent, target->name, source->node, source->node ? now_ns : 0);
    if (target->node && !node_first_name(target->node) && !target->node->remains) {
        target->node->was_replaced = true;
        target->node->remains = descriptor_get(target->remains);
    }
}

/* Called with the tree's lock. While a node moves, nobody follows a path through it. */
static void set_moving(struct tree *tree, struct move_call *move, bool is_moving)
{
    for (unsigned i = 0; i < move->side_count; i++) {
        struct node *node = move->sides[i].node;
        if (!node)
            continue;
        node->moves += is_moving ? 1 : -1;
        node->moved_ns = clock_now_ns();
    }
    if (!is_moving)
        pthread_cond_broadcast(&tree->move_ended);
}

static void end_side(struct fs *fs, struct side *side, int error)
{
    own_change_end(fs, &side->parent_change);
    own_change_end(fs, &side->node_change);
    if (error)
        name_expire(fs, side->parent, side->name);
    if (backing_is_outage(error))
        notify_doubt_name(fs, side->parent, side->name);
    tree_lock(&fs->tree);
    if (side->node)
        side->node->removals -= side->loses_name;
    pthread_cond_broadcast(&fs->tree.move_ended);
    tree_unreference(&fs->tree, side->node);
    tree_unlock(&fs->tree);
    descriptor_put(side->remains);
}

static int ask_backing(const struct move_call *move)
{
    const struct side *source = &move->sides[0];
    const struct side *target = &move->sides[1];
    int error = caller_assume(&move->call.caller, true);
    if (!error && move->side_count == 1)
        error = or_errno(unlinkat(source->pin.fd, source->name, (int)move->flags));
    else if (!error)
        error = or_errno(
            renameat2(source->pin.fd, source->name, target->pin.fd, target->name, move->flags));
    caller_leave();
    return error;
}

static struct hook describe_move(const struct move_call *move)
{
    const struct side *source = &move->sides[0];
    const struct side *target = &move->sides[1];
    struct hook hook = {
        .op.kind = move->flags & AT_REMOVEDIR ? CREMA_OP_RMDIR : CREMA_OP_UNLINK,
        .place = {source->parent, source->name, source->node},
    };
    if (move->side_count == 2) {
        hook.op = (struct crema_op){.kind = CREMA_OP_RENAME, .flags = move->flags};
        hook.new_place = (struct place){target->parent, target->name, target->node};
    }
    return hook;
}

/* All that may follow a path comes before the nodes are marked, or we would wait for ourselves. */
static int move_pinned(struct move_call *move)
{
    struct fs *fs = move->call.fs;
    int error = 0;

    for (unsigned i = 0; i < move->side_count; i++) {
        int result = begin_side(fs, &move->sides[i]);
        error = error ? error : result;
    }
    keep_remains(fs, &move->sides[1]);
    /* NFS and sshfs do not remove a file that is open, but leave it under a hidden name. */
    if (backing_is_remote(fs->backing))
        closer_await(&fs->backing->closer);
    struct hook hook = describe_move(move);
    if (!error)
        error = hook_begin(&move->call, &hook);
    tree_lock(&fs->tree);
    set_moving(&fs->tree, move, true);
    tree_unlock(&fs->tree);

    if (!error)
        error = ask_backing(move);

    tree_lock(&fs->tree);
    if (!error)
        record(&fs->tree, move);
    set_moving(&fs->tree, move, false);
    for (unsigned i = 0; !error && i < move->side_count; i++)
        ruling_note_move(fs, move->sides[i].node);
    tree_unlock(&fs->tree);
    hook_end(&hook, error);
    for (unsigned i = 0; i < move->side_count; i++)
        end_side(fs, &move->sides[i], error);
    return error;
}

static int run_move(struct call *call)
{
    struct move_call *move = (struct move_call *)call;
    unsigned pinned = 0;
    int error = 0;

    while (!error && pinned < move->side_count) {
        struct side *side = &move->sides[pinned];
        if (!side->parent || is_control_name(side->parent->id, side->name))
            error = -EPERM;
        else if (!(error = pin_node(call->fs, side->parent, &side->pin, NULL)))
            pinned++;
    }
    if (!error)
        error = move_pinned(move);
    while (pinned > 0)
        pin_release(&move->sides[--pinned].pin);
    node_put(call->fs, move->sides[1].parent);
    return error;
}

static struct move_call *prepare(fuse_req_t request, fuse_ino_t parent_id, const char *name,
                                 const char *new_name, unsigned flags)
{
    struct move_call *move = call_create(request, parent_id, NULL, CALL_CHANGE,
                                         sizeof(*move) + strlen(name) + strlen(new_name) + 2);
    if (!move)
        return NULL;
    char *second_name = stpcpy(move->names, name) + 1;
    stpcpy(second_name, new_name);
    move->sides[0] = (struct side){.parent = move->call.node, .name = move->names};
    move->sides[1] = (struct side){.name = second_name};
    move->flags = flags;
    return move;
}

static void remove_name(fuse_req_t request, fuse_ino_t parent_id, const char *name, unsigned flags)
{
    struct move_call *move = prepare(request, parent_id, name, "", flags);
    if (!move)
        return;
    move->side_count = 1;
    move->sides[0].loses_name = true;
    call_submit(&move->call, run_move);
}

void op_unlink(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    remove_name(request, parent_id, name, 0);
}

void op_rmdir(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    remove_name(request, parent_id, name, AT_REMOVEDIR);
}

void op_rename(fuse_req_t request, fuse_ino_t parent_id, const char *name, fuse_ino_t new_parent_id,
               const char *new_name, unsigned flags)
{
    struct move_call *move = prepare(request, parent_id, name, new_name, flags);
    if (!move)
        return;
    move->side_count = 2;
    move->sides[1].parent = node_get(move->call.fs, new_parent_id);
    move->sides[1].loses_name = !(flags & RENAME_EXCHANGE);
    call_submit(&move->call, run_move);
}
