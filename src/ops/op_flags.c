/* The inode flags of lsattr and chattr. They are rare, and never cached. */
#include <errno.h>
#include <linux/fs.h>
#include <string.h>

#include "backing/calls.h"
#include "check/change.h"
#include "kernel/notify.h"
#include "ops/call.h"

struct flags_call {
    struct call call;
    unsigned command;
    size_t answer_bytes;
    struct fsxattr argument; /* or an int */
};

static bool sets_flags(unsigned command)
{
    return command == FS_IOC_SETFLAGS || command == FS_IOC_FSSETXATTR;
}

bool is_flags_ioctl(unsigned command)
{
    return sets_flags(command) || command == FS_IOC_GETFLAGS || command == FS_IOC_FSGETXATTR;
}

static int set_flags(struct flags_call *flags, int fd)
{
    struct call *call = &flags->call;
    struct change change = {.op.kind = CREMA_OP_ATTRIBUTES, .place.node = call->node};

    int error = change_begin(call->ops->checker, &change, &call->caller);
    /* Before Linux 5.13 the kernel has not checked the owner. */
    change.unprivileged.is_unprivileged = true;
    if (!error && !(error = credentials_use(&change.unprivileged)))
        error = backing_flags_ioctl(fd, flags->command, &flags->argument);
    change_end(&change, error);
    notify_drop_attributes(call->ops->kernel, call->node);
    return error;
}

static int run_flags(struct call *call)
{
    struct flags_call *flags = (struct flags_call *)call;
    struct resolved resolved;

    int error = resolve(call->ops->resolver, call->node, 0, &resolved, NULL);
    if (error)
        return error;
    error = sets_flags(flags->command)
                ? set_flags(flags, resolved.fd)
                : backing_flags_ioctl(resolved.fd, flags->command, &flags->argument);
    resolved_release(&resolved);
    fuse_req_t request = error ? NULL : call_take(call);
    if (request)
        fuse_reply_ioctl(request, 0, &flags->argument, flags->answer_bytes);
    return error;
}

void flags_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, const void *argument,
                 size_t argument_bytes, size_t answer_bytes)
{
    /* A plug-in has no way to hear of such a change. */
    if (is_control_id(id) || (sets_flags(command) && ops_of(request)->checker->plugin)) {
        fuse_reply_err(request, EOPNOTSUPP);
        return;
    }
    struct flags_call *flags = call_create(
        request, id, NULL, sets_flags(command) ? CALL_CHANGE : CALL_QUERY, sizeof(*flags));
    if (!flags)
        return;
    flags->command = command;
    flags->answer_bytes = min_u64(answer_bytes, sizeof(flags->argument));
    if (argument_bytes > 0)
        memcpy(&flags->argument, argument, min_u64(argument_bytes, sizeof(flags->argument)));
    call_submit(&flags->call, run_flags);
}
