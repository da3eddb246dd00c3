/* New names for anything but a file that is opened at once. */
#include <errno.h>

#include "backing/calls.h"
#include "check/change.h"
#include "check/check.h"
#include "check/load.h"
#include "check/lookup.h"
#include "ops/call.h"

struct make_call {
    struct call call; /* on the parent, or for a hard link on the file */
    mode_t mode;      /* with the type; 0 for a hard link */
    dev_t device;
    char *target;
    char name[];
};

static struct change describe_making(const struct make_call *make, struct node *parent)
{
    struct place made = {.parent = parent, .name = make->name};
    mode_t mode = make->mode & ~make->call.caller.umask;

    if (!make->mode)
        return (struct change){
            .op.kind = CREMA_OP_LINK, .place.node = make->call.node, .new_place = made};
    if (S_ISLNK(mode))
        return (struct change){.op = {.kind = CREMA_OP_SYMLINK, .name = make->target},
                               .place = made};
    return (struct change){.op = {.kind = S_ISDIR(mode) ? CREMA_OP_MKDIR : CREMA_OP_CREATE,
                                  .mode = mode,
                                  .device = make->device},
                           .place = made};
}

/* sshfs and mergerfs show a hard link under a number of its own, so only we know that it is one. */
static void note_link(struct make_call *make)
{
    struct call *call = &make->call;
    struct status status;
    if (node_check(call->ops->checker, call->node, &status) < 0)
        return;
    tree_lock(call->ops->tree);
    tree_set_entry(call->ops->tree, call->new_parent, make->name, call->node, 0);
    tree_unlock(call->ops->tree);
}

static int make_name(struct make_call *make, struct node *parent, int linked_fd)
{
    struct call *call = &make->call;
    struct change change = describe_making(make, parent);
    struct resolved directory;
    struct found found;

    int error = resolve(call->ops->resolver, parent, 0, &directory, NULL);
    if (error)
        return error;
    error = change_begin(call->ops->checker, &change, &call->caller);
    if (!error && make->mode)
        error =
            backing_make(directory.fd, make->name, caller_apply_umask(&call->caller, make->mode),
                         make->device, make->target);
    else if (!error)
        error = backing_link(linked_fd, directory.fd, make->name);
    change_end(&change, error);

    name_expire(call->ops->checker, parent, make->name);
    if (!error && !make->mode && call->ops->backing->traits->identity == IDENTITY_BY_NAME)
        note_link(make);
    if (!error)
        error = name_look_up(call->ops->checker, parent, directory.fd, make->name, make->mode != 0,
                             &found);
    if (!error && S_ISDIR(make->mode) && S_ISDIR(found.status.stat.st_mode))
        directory_note_made(call->ops->tree, found.node);
    resolved_release(&directory);
    if (!error)
        reply_entry(call->ops->tree, call_take(call), &found);
    return error;
}

static int run_make(struct call *call)
{
    return make_name((struct make_call *)call, call->node, -1);
}

static int run_link(struct call *call)
{
    struct resolved linked;
    int error =
        call->new_parent ? resolve(call->ops->resolver, call->node, 0, &linked, NULL) : -EPERM;
    if (error)
        return error;
    error = make_name((struct make_call *)call, call->new_parent, linked.fd);
    resolved_release(&linked);
    return error;
}

static struct make_call *prepare(fuse_req_t request, fuse_ino_t id, const char *name,
                                 const char *target)
{
    struct make_call *make = call_create(request, id, NULL, CALL_CHANGE,
                                         sizeof(*make) + strlen(name) + strlen(target) + 2);
    if (!make)
        return NULL;
    make->target = stpcpy(make->name, name) + 1;
    stpcpy(make->target, target);
    return make;
}

static void submit_make(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode,
                        dev_t device, const char *target)
{
    struct make_call *make = prepare(request, parent_id, name, target);
    if (!make)
        return;
    make->mode = mode;
    make->device = device;
    call_submit(&make->call, run_make);
}

void op_mknod(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode, dev_t device)
{
    submit_make(request, parent_id, name, mode, device, "");
}

void op_mkdir(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode)
{
    submit_make(request, parent_id, name, S_IFDIR | mode, 0, "");
}

void op_symlink(fuse_req_t request, const char *target, fuse_ino_t parent_id, const char *name)
{
    submit_make(request, parent_id, name, S_IFLNK, 0, target);
}

void op_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent_id, const char *name)
{
    struct make_call *make = prepare(request, id, name, "");
    if (!make)
        return;
    make->call.new_parent = node_by_id(make->call.ops->tree, parent_id);
    call_submit(&make->call, run_link);
}
