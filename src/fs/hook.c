#include "fs/hook.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "fs/contents.h"
#include "fs/pin.h"
#include "fs/reply.h"

/* Called with the tree's lock. */
static bool may_be_directory(const struct node *node)
{
    return !node || S_ISDIR(node->status.stat.st_mode);
}

/* Renaming a directory changes the path of all below it. */
static struct turn turn_for(struct fs *fs, const struct hook *hook)
{
    const struct node *node = hook->place.node;
    const struct node *other = hook->new_place.node;
    struct turn turn = {.files = {node ? node->id : 0, other ? other->id : 0}};

    if (hook->op.kind == CREMA_OP_RENAME) {
        tree_lock(&fs->tree);
        turn.is_for_all =
            may_be_directory(node) || (hook->op.flags & RENAME_EXCHANGE && may_be_directory(other));
        tree_unlock(&fs->tree);
    }
    return turn;
}

/* Called with the tree's lock. */
static bool has_path(const struct tree *tree, const struct node *node)
{
    while (node != tree->root && node_first_name(node))
        node = node_first_name(node)->parent;
    return node == tree->root;
}

/* Called with the tree's lock. Gives a path to be freed, or NULL where there is none. */
static int find_path(struct tree *tree, const struct place *place, char **path)
{
    const struct node *last = place->name ? place->parent : place->node;
    char *start = last ? node_path(tree, last, "") : NULL;
    if (!start)
        return last && has_path(tree, last) ? -ENOMEM : 0;
    bool is_top = last == tree->root;
    const char *name = place->name ? place->name : is_top ? "." : "";
    if (asprintf(path, "%s%s%s", start + 1, place->name && !is_top ? "/" : "", name) < 0)
        *path = NULL;
    free(start);
    return *path ? 0 : -ENOMEM;
}

static int complete_op(struct call *call, struct hook *hook)
{
    struct crema_op *op = &hook->op;
    struct tree *tree = &call->fs->tree;
    const struct node *node = hook->place.node;
    struct stat stat = {0};

    tree_lock(tree);
    int error = find_path(tree, &hook->place, &hook->paths[0]);
    if (!error)
        error = find_path(tree, &hook->new_place, &hook->paths[1]);
    if (node)
        describe_node(call->fs, node, &node->status, &stat);
    if (node && op->kind == CREMA_OP_WRITE && op->flags & CREMA_WRITE_APPEND)
        op->offset = file_size(node->contents->file);
    tree_unlock(tree);

    op->struct_size = sizeof(*op);
    op->path = hook->paths[0];
    op->new_path = hook->paths[1];
    op->inode = stat.st_ino;
    op->caller_uid = call->caller.uid;
    op->caller_gid = call->caller.gid;
    op->caller_thread = call->caller.thread;
    return error;
}

static void release(struct plugin *plugin, struct hook *hook)
{
    turn_give_up(&plugin->turns, &hook->turn);
    free(hook->paths[0]);
    free(hook->paths[1]);
}

int hook_ask(struct call *call, struct hook *hook)
{
    struct plugin *plugin = call->fs->config.plugin;

    hook->turn = turn_for(call->fs, hook);
    turn_take(&plugin->turns, &hook->turn);
    int error = complete_op(call, hook);
    if (!error)
        error = plugin_ask(plugin, &hook->op);
    if (error)
        release(plugin, hook);
    else
        hook->plugin = plugin;
    return error;
}

void hook_tell(struct hook *hook, int error)
{
    plugin_tell(hook->plugin, &hook->op, error);
    release(hook->plugin, hook);
}
