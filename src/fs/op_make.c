/* New names for anything but a file that is opened at once. */
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/check.h"
#include "fs/control.h"
#include "fs/hook.h"
#include "fs/names.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/pin.h"

struct make_call {
    struct call call; /* on the parent, or for a hard link on the file */
    int (*make)(const struct make_call *make, int parent_fd);
    struct node *parent;
    mode_t mode;
    dev_t device;
    int linked_fd;
    char *target;
    char name[];
};

static int make_node(const struct make_call *make, int parent_fd)
{
    mode_t mode = caller_apply_umask(&make->call.caller, make->mode);
    return mknodat(parent_fd, make->name, mode, make->device);
}

static int make_directory(const struct make_call *make, int parent_fd)
{
    return mkdirat(parent_fd, make->name, caller_apply_umask(&make->call.caller, make->mode));
}

static int make_symlink(const struct make_call *make, int parent_fd)
{
    return symlinkat(make->target, parent_fd, make->name);
}

static int make_link(const struct make_call *make, int parent_fd)
{
    return linkat(AT_FDCWD, fd_path(make->linked_fd).text, parent_fd, make->name,
                  AT_SYMLINK_FOLLOW);
}

static struct hook describe_making(const struct make_call *make, struct node *linked)
{
    struct place made = {.parent = make->parent, .name = make->name};
    mode_t mode = make->mode & ~make->call.caller.umask;

    if (linked)
        return (struct hook){.op.kind = CREMA_OP_LINK, .place.node = linked, .new_place = made};
    if (make->make == make_symlink)
        return (struct hook){.op = {.kind = CREMA_OP_SYMLINK, .name = make->target}, .place = made};
    if (make->make == make_directory)
        return (struct hook){.op = {.kind = CREMA_OP_MKDIR, .mode = S_IFDIR | mode}, .place = made};
    return (struct hook){.op = {.kind = CREMA_OP_CREATE, .mode = mode, .device = make->device},
                         .place = made};
}

static int make_name(struct make_call *make, struct node *linked)
{
    struct fs *fs = make->call.fs;
    struct own_change parent_change;
    struct own_change linked_change;
    struct hook hook = describe_making(make, linked);
    struct found found;
    struct pin parent;

    int error = pin_node(fs, make->parent, &parent, NULL);
    if (error)
        return error;
    own_change_begin(fs, &linked_change, linked, CHANGE_METADATA);
    own_change_begin(fs, &parent_change, make->parent, CHANGE_METADATA);
    error = hook_begin_as_caller(&make->call, &hook);
    if (!error)
        error = or_errno(make->make(make, parent.fd));
    hook_end_as_caller(&hook, error);
    own_change_end(fs, &parent_change);
    own_change_end(fs, &linked_change);

    name_expire(fs, make->parent, make->name);
    if (!error)
        error = name_look_up(fs, make->parent, parent.fd, make->name, &found);
    pin_release(&parent);
    if (error)
        notify_doubt_name(fs, make->parent, make->name);
    else
        reply_entry(fs, call_take(&make->call), &found);
    return error;
}

static int run_make(struct call *call)
{
    struct make_call *make = (struct make_call *)call;
    make->parent = call->node;
    return make_name(make, NULL);
}

static int run_link(struct call *call)
{
    struct make_call *make = (struct make_call *)call;
    struct pin linked;
    int error = make->parent ? pin_node(call->fs, call->node, &linked, NULL) : -EPERM;
    if (!error) {
        make->linked_fd = linked.fd;
        error = make_name(make, call->node);
        pin_release(&linked);
    }
    node_put(call->fs, make->parent);
    return error;
}

static struct make_call *prepare(fuse_req_t request, fuse_ino_t id, const char *name,
                                 const char *target,
                                 int (*action)(const struct make_call *make, int parent_fd))
{
    struct make_call *make = call_create(request, id, NULL, CALL_CHANGE,
                                         sizeof(*make) + strlen(name) + strlen(target) + 2);
    if (!make)
        return NULL;
    make->make = action;
    make->target = stpcpy(make->name, name) + 1;
    stpcpy(make->target, target);
    return make;
}

void op_mknod(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode, dev_t device)
{
    struct make_call *make = prepare(request, parent_id, name, "", make_node);
    if (!make)
        return;
    make->mode = mode;
    make->device = device;
    call_submit(&make->call, run_make);
}

void op_mkdir(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode)
{
    struct make_call *make = prepare(request, parent_id, name, "", make_directory);
    if (!make)
        return;
    make->mode = mode;
    call_submit(&make->call, run_make);
}

void op_symlink(fuse_req_t request, const char *target, fuse_ino_t parent_id, const char *name)
{
    struct make_call *make = prepare(request, parent_id, name, target, make_symlink);
    if (make)
        call_submit(&make->call, run_make);
}

void op_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent_id, const char *name)
{
    struct make_call *make = prepare(request, id, name, "", make_link);
    if (!make)
        return;
    make->parent = node_get(make->call.fs, parent_id);
    call_submit(&make->call, run_link);
}
