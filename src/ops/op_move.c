/* Removals and renames. */
#include <errno.h>

#include "backing/calls.h"
#include "check/apply_rules.h"
#include "check/change.h"
#include "check/lookup.h"
#include "check/opening.h"
#include "kernel/notify.h"
#include "meta/path.h"
#include "open/closing.h"
#include "open/early_opens.h"
#include "open/tier_names.h"
#include "ops/call.h"

/* One name that a move takes away or gives, and what it led to before. */
struct move_side {
    struct place place; /* its node is NULL if the name is missing, or unknown to us */
    bool loses_name;
    struct resolved directory;
};

struct move_call {
    struct call call;
    struct move_side sides[2]; /* a removal has one; a rename's source comes first */
    unsigned side_count;
    unsigned flags;
    char names[];
};

/* A bind mount of a file, as in a container, must go on working. The tick closes the handle. */
static void keep_if_bound(struct call *call, const struct place *place)
{
    struct kernel *kernel = call->ops->kernel;
    struct opened opened;

    if (!busy_is_bound(&kernel->busy, kernel->connection.device, place->name))
        return;
    tree_lock(call->ops->tree);
    bool is_file =
        S_ISREG(place->node->status.stat.st_mode) && node_contents(call->ops->checker, place->node);
    tree_unlock(call->ops->tree);
    if (!is_file || open_for_background(call->ops->checker, place->node, O_RDONLY, &opened) < 0)
        return;
    tree_lock(call->ops->tree);
    handle_create(call->ops->files, place->node, O_PATH, &call->caller, opened);
    tree_unlock(call->ops->tree);
}

/* After a crash the kernel has hard links that we lack, and their file is about to change. */
static void find_if_unknown(struct ops *ops, const struct place *place)
{
    struct found found;

    tree_lock(ops->tree);
    bool is_known = tree_peek_entry(ops->tree, place->parent, place->name);
    tree_unlock(ops->tree);
    if (!is_known && name_find(ops->checker, place->parent, place->name, &found, NULL) == 0)
        node_put(ops->tree, found.node);
}

static void begin_side(struct call *call, struct move_side *side)
{
    struct ops *ops = call->ops;

    find_if_unknown(ops, &side->place);
    tree_lock(ops->tree);
    upkeep_await_name(call->ops->upkeep, side->place.parent, side->place.name);
    struct dentry *entry = tree_find_entry(ops->tree, side->place.parent, side->place.name);
    struct node *node = side->place.node = node_get(entry ? entry->node : NULL);
    struct contents *contents = node ? node->contents : NULL;
    bool is_remote = side->place.parent->status.traits->is_remote;
    if (node) {
        node->pending_changes += side->loses_name;
        tier_retire_node(ops->files, node);
    }
    /* An SMB server does not move a folder in which a file is open. */
    bool had_early_opens =
        node && S_ISDIR(node->status.stat.st_mode) && early_opens_close(ops->files, UINT64_MAX);
    tree_unlock(ops->tree);
    if (had_early_opens)
        closer_await(ops->files->closer, node->id, quota_id(node->id));
    if (contents && is_remote)
        contents_await_close(contents);
    if (node && side->loses_name)
        keep_if_bound(call, &side->place);
}

static void end_side(struct ops *ops, struct move_side *side, int error)
{
    if (error)
        name_expire(ops->checker, side->place.parent, side->place.name);
    if (backing_is_outage(error))
        notify_drop_name(ops->kernel, side->place.parent, side->place.name);
    tree_lock(ops->tree);
    if (side->place.node)
        side->place.node->pending_changes -= side->loses_name;
    node_put(ops->tree, side->place.node);
    tree_unlock(ops->tree);
}

static void note_removal(struct tree *tree, struct node *node)
{
    struct narrow_stat *stat = &node->status.stat;
    node->was_removed = true;
    stat->st_nlink = S_ISDIR(stat->st_mode) || stat->st_nlink == 0 ? 0 : stat->st_nlink - 1;
    if (S_ISDIR(stat->st_mode))
        tree_unindex_node(tree, node);
}

static void record(struct ops *ops, struct move_call *move)
{
    struct tree *tree = ops->tree;
    struct place *source = &move->sides[0].place;
    struct place *target = &move->sides[1].place;
    uint64_t now_ns = clock_now_ns();
    unsigned name_count = source->node ? node_name_count(source->node) : 0;

    for (struct move_side *side = move->sides; side < move->sides + move->side_count; side++) {
        name_expire_aliases(ops->checker, side->place.parent, side->place.name,
                            side == move->sides ? side->place.node : NULL);
        if (side->place.node && side->loses_name)
            note_removal(tree, side->place.node);
    }
    /*
     * The kernel drops the file's other spellings only after our reply. Until then they must not
     * work, so the node stays behind, and gives ESTALE.
     */
    bool lost_alias = source->node && node_name_count(source->node) < name_count;
    struct node *moved = lost_alias ? NULL : source->node;
    /* A name whose node we did not know is left to the next look-up. */
    struct node *left = move->flags & RENAME_EXCHANGE ? target->node : NULL;
    bool is_source_known =
        move->side_count == 1 || left || !(move->flags & (RENAME_EXCHANGE | RENAME_WHITEOUT));
    tree_set_entry(tree, source->parent, source->name, left, is_source_known ? now_ns : 0);
    if (move->side_count == 1)
        return;
    tree_set_entry(tree, target->parent, target->name, moved, moved ? now_ns : 0);
    if (target->node && !node_first_name(target->node))
        target->node->was_replaced = true;
    apply_rules_after_move(ops->checker, source->node);
    apply_rules_after_move(ops->checker, left);
}

/* While a node moves, nobody follows a path through it. */
static void set_moving(struct tree *tree, struct move_call *move, bool is_moving)
{
    assert_held(&tree->lock);
    for (unsigned i = 0; i < move->side_count; i++) {
        struct node *node = move->sides[i].place.node;
        if (!node)
            continue;
        node->moves += is_moving ? 1 : -1;
        node->moved_ns = clock_now_ns();
    }
    if (!is_moving)
        pthread_cond_broadcast(&tree->move_ended);
}

static int move_in_backing(struct ops *ops, struct move_call *move)
{
    const struct move_side *source = &move->sides[0];
    const struct move_side *target = &move->sides[1];

    tree_lock(ops->tree);
    set_moving(ops->tree, move, true);
    tree_unlock(ops->tree);
    int error = move->side_count == 1
                    ? backing_remove(source->directory.fd, source->place.name, (int)move->flags)
                    : backing_rename(source->directory.fd, source->place.name, target->directory.fd,
                                     target->place.name, move->flags);
    tree_lock(ops->tree);
    if (!error)
        record(ops, move);
    set_moving(ops->tree, move, false);
    tree_unlock(ops->tree);
    return error;
}

/* All that may follow a path comes before the nodes are marked, or we would wait for ourselves. */
static int move_resolved(struct ops *ops, struct move_call *move)
{
    for (unsigned i = 0; i < move->side_count; i++)
        begin_side(&move->call, &move->sides[i]);
    struct change change = {.op.kind =
                                move->flags & AT_REMOVEDIR ? CREMA_OP_RMDIR : CREMA_OP_UNLINK,
                            .place = move->sides[0].place,
                            .new_place = move->sides[1].place};
    if (move->side_count == 2)
        change.op = (struct crema_op){.kind = CREMA_OP_RENAME, .flags = move->flags};
    /* A hidden name goes with its file's last close. */
    const struct node *folder = change.op.kind == CREMA_OP_RMDIR ? change.place.node : NULL;
    if (folder && ops->backing->traits->is_remote)
        closer_await(ops->files->closer, folder->id, quota_id(folder->id));
    int error = change_begin(ops->checker, &change, &move->call.caller);
    error = error ? error : move_in_backing(ops, move);
    change_end(&change, error);
    for (unsigned i = 0; i < move->side_count; i++)
        end_side(ops, &move->sides[i], error);
    return error;
}

static int run_move(struct call *call)
{
    struct move_call *move = (struct move_call *)call;
    unsigned resolved = 0;
    int error = 0;

    while (!error && resolved < move->side_count) {
        struct move_side *side = &move->sides[resolved];
        if (!side->place.parent || is_control_name(side->place.parent->id, side->place.name))
            error = -EPERM;
        else if (!(error =
                       resolve(call->ops->resolver, side->place.parent, 0, &side->directory, NULL)))
            resolved++;
    }
    if (!error)
        error = move_resolved(call->ops, move);
    while (resolved > 0)
        resolved_release(&move->sides[--resolved].directory);
    prefetch_resume(call->ops->upkeep);
    return error;
}

/* A NULL `new_name` makes it a removal. */
static void submit_move(fuse_req_t request, fuse_ino_t parent_id, const char *name,
                        fuse_ino_t new_parent_id, const char *new_name, unsigned flags)
{
    struct move_call *move =
        call_create(request, parent_id, NULL, CALL_CHANGE,
                    sizeof(*move) + strlen(name) + strlen(new_name ? new_name : "") + 2);
    if (!move)
        return;
    char *second_name = stpcpy(move->names, name) + 1;
    move->flags = flags;
    move->side_count = new_name ? 2 : 1;
    move->sides[0] =
        (struct move_side){{move->call.node, .name = move->names}, .loses_name = !new_name};
    if (new_name) {
        stpcpy(second_name, new_name);
        move->call.new_parent = node_by_id(move->call.ops->tree, new_parent_id);
        move->sides[1] = (struct move_side){{move->call.new_parent, .name = second_name},
                                            .loses_name = !(flags & RENAME_EXCHANGE)};
    }
    call_submit(&move->call, run_move);
}

void op_unlink(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    submit_move(request, parent_id, name, 0, NULL, 0);
}

void op_rmdir(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    submit_move(request, parent_id, name, 0, NULL, AT_REMOVEDIR);
}

void op_rename(fuse_req_t request, fuse_ino_t parent_id, const char *name, fuse_ino_t new_parent_id,
               const char *new_name, unsigned flags)
{
    submit_move(request, parent_id, name, new_parent_id, new_name, flags);
}
