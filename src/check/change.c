#include "check/change.h"

#include <errno.h>
#include <stdlib.h>

#include "check/apply_rules.h"
#include "check/attach.h"
#include "check/check.h"
#include "check/lookup.h"
#include "meta/identity.h"
#include "meta/path.h"

static bool changes_data(const struct change *change)
{
    return change->op.kind == CREMA_OP_WRITE || change->op.kind == CREMA_OP_ALLOCATE;
}

static bool takes_name_from(const struct change *change, const struct node *node)
{
    if (change->op.kind == CREMA_OP_RENAME)
        return node == change->new_place.node && !(change->op.flags & RENAME_EXCHANGE);
    return change->op.kind == CREMA_OP_UNLINK && node == change->place.node;
}

/* Rather than as the folder of a name that changes. */
static bool is_changed_itself(const struct change *change, const struct node *node)
{
    return node == change->place.node || node == change->new_place.node;
}

static enum change_scope scope_for(const struct change *change, const struct node *node)
{
    bool removes = change->op.kind == CREMA_OP_UNLINK || change->op.kind == CREMA_OP_RMDIR;
    return changes_data(change)                      ? CHANGES_DATA
           : removes && node == change->place.parent ? REMOVES_NAME
                                                     : CHANGES_ANYTHING;
}

static void begin_node(struct change *change, struct changed_node *changed)
{
    struct checker *checker = change->checker;
    struct node *node = changed->node;
    struct status status;

    tree_lock(checker->tree);
    if (is_changed_itself(change, node)) {
        node->pending_changes++;
        attach_all_below(checker, node); /* afterwards, their files might not open */
    }
    bool ends_file =
        takes_name_from(change, node) && node->status.stat.st_nlink <= 1 && !node->open_count;
    if (!ends_file) /* without memory, the new time stamps will drop its pages */
        node_expand(checker, node);
    struct contents *contents = ends_file ? NULL : node->contents;
    tree_unlock(checker->tree);
    if (contents) {
        changed->file = contents->file;
        if (file_wants_check_before_change(changed->file, changes_data(change)) &&
            node_check(checker, node, &status) < 0)
            contents_discard(contents);
        file_begin_change(changed->file, &changed->in_file, 0, 0);
    }
    tree_lock(checker->tree);
    resolver_await_walk(checker->resolver, node);
    node_begin_change(checker->tree, node, scope_for(change, node));
    tree_unlock(checker->tree);
}

static void end_node(struct change *change, struct changed_node *changed)
{
    struct checker *checker = change->checker;
    struct status status;

    if (changed->file)
        file_end_change(changed->file, &changed->in_file, 0, 0);
    tree_lock(checker->tree);
    changed->node->pending_changes -= is_changed_itself(change, changed->node);
    node_end_change(checker->tree, changed->node, scope_for(change, changed->node));
    node_expire_aliases(checker, changed->node);
    if (!is_changed_itself(change, changed->node))
        resolver_note_change_end(checker->resolver);
    bool is_remote = changed->node->status.traits->is_remote;
    tree_unlock(checker->tree);
    /* Where a stat costs next to nothing, each write is a burst of its own. */
    if (changes_data(change) && !is_remote)
        node_check(checker, changed->node, &status);
}

static bool may_be_directory(const struct node *node)
{
    return !node || S_ISDIR(node->status.stat.st_mode);
}

/* Renaming a directory changes the path of all below it. */
static struct turn turn_for(struct tree *tree, const struct change *change)
{
    const struct node *node = change->place.node;
    const struct node *other = change->new_place.node;
    struct turn turn = {.files = {node ? node->id : 0, other ? other->id : 0}};

    if (change->op.kind == CREMA_OP_RENAME) {
        tree_lock(tree);
        turn.is_for_all = may_be_directory(node) ||
                          (change->op.flags & RENAME_EXCHANGE && may_be_directory(other));
        tree_unlock(tree);
    }
    return turn;
}

/* Gives a path to be freed, or NULL where there is none. */
static int find_path(struct tree *tree, const struct place *place, char **path)
{
    const struct node *last = place->name ? place->parent : place->node;
    struct path start;
    int error = last ? path_make(tree, last, '/', &start) : -ENOENT;
    if (error)
        return error == -ENOENT ? 0 : error;
    bool is_top = last == tree->root;
    const char *name = place->name ? place->name : is_top ? "." : "";
    if (asprintf(path, "%s%s%s", start.text, place->name && !is_top ? "/" : "", name) < 0)
        *path = NULL;
    free(start.text);
    return *path ? 0 : -ENOMEM;
}

static int complete_op(struct tree *tree, struct change *change, const struct caller *caller)
{
    struct crema_op *op = &change->op;
    const struct node *node = change->place.node;

    tree_lock(tree);
    int error = find_path(tree, &change->place, &change->paths[0]);
    if (!error)
        error = find_path(tree, &change->new_place, &change->paths[1]);
    op->inode = node ? node_shown_inode(node) : 0;
    if (node && op->kind == CREMA_OP_WRITE && op->flags & CREMA_WRITE_APPEND)
        op->offset = file_size(node->contents->file);
    tree_unlock(tree);

    op->struct_size = sizeof(*op);
    op->path = change->paths[0];
    op->new_path = change->paths[1];
    op->caller_uid = caller->uid;
    op->caller_gid = caller->gid;
    op->caller_thread = caller->thread;
    return error;
}

int change_begin(struct checker *checker, struct change *change, const struct caller *caller)
{
    struct node *nodes[] = {change->place.node, change->new_place.node, change->place.parent,
                            change->new_place.parent};
    bool changes_names = change->place.parent || change->new_place.parent;
    int error = 0;

    change->checker = checker;
    for (size_t i = 0; i < COUNT_OF(nodes); i++)
        if ((change->nodes[i].node = nodes[i]))
            begin_node(change, &change->nodes[i]);
    change->credentials = credentials_in_use();
    change->unprivileged = *change->credentials;
    change->unprivileged.is_unprivileged = changes_names;
    if (checker->plugin) { /* which runs as the daemon */
        credentials_use(NULL);
        change->turn = turn_for(checker->tree, change);
        turn_take(&checker->plugin->turns, &change->turn);
        error = complete_op(checker->tree, change, caller);
        change->plugin_agreed = !error && !(error = plugin_ask(checker->plugin, &change->op));
    }
    return !error && (checker->plugin || changes_names) ? credentials_use(&change->unprivileged)
                                                        : error;
}

void change_end(struct change *change, int error)
{
    struct plugin *plugin = change->checker->plugin;
    if (plugin) {
        credentials_use(NULL);
        if (change->plugin_agreed)
            plugin_tell(plugin, &change->op, error);
        turn_give_up(&plugin->turns, &change->turn);
        free(change->paths[0]);
        free(change->paths[1]);
    }
    if (credentials_in_use() != change->credentials)
        credentials_use(change->credentials);
    for (size_t i = COUNT_OF(change->nodes); i-- > 0;)
        if (change->nodes[i].node)
            end_node(change, &change->nodes[i]);
}
