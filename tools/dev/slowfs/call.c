/* The steps that all operations share. */
#include "call.h"

#include "caller.h"

#include <errno.h>
#include <unistd.h>

static bool enter(struct slow_call *call, fuse_req_t request, enum operation operation,
                  fuse_ino_t id, const struct fuse_file_info *file)
{
    struct slowfs *fs = fuse_req_userdata(request);
    *call = (struct slow_call){
        .request = request, .fs = fs, .node = nodes_get(&fs->nodes, id), .other_fd = -1};
    call->verdict = faults_enter(&fs->faults, operation, call->node->inode);
    if (!call_check_status(call, call->verdict.error))
        return false;
    call->fd = file ? (int)file->fh : nodes_open(&fs->nodes, call->node);
    call->owns_fd = !file && call->fd >= 0;
    return call_check_status(call, call->fd);
}

/* Comes after the nodes are opened, since only root may open a file handle. */
static bool become_caller(struct slow_call *call)
{
    return !call->fs->as_caller ||
           call_check_status(call, caller_assume(call->request, call->fs->root_squash));
}

bool call_begin(struct slow_call *call, fuse_req_t request, enum operation operation, fuse_ino_t id,
                const struct fuse_file_info *file)
{
    /* An open file keeps the rights of its opener, whoever uses it, as on NFS. */
    return enter(call, request, operation, id, file) && (file || become_caller(call));
}

bool call_begin_with_other(struct slow_call *call, fuse_req_t request, enum operation operation,
                           fuse_ino_t id, fuse_ino_t other_id)
{
    if (!enter(call, request, operation, id, NULL))
        return false;
    call->other_fd = nodes_open(&call->fs->nodes, nodes_get(&call->fs->nodes, other_id));
    return call_check_status(call, call->other_fd) && become_caller(call);
}

bool call_check(struct slow_call *call, int64_t result)
{
    return call_check_status(call, result < 0 ? -errno : 0);
}

bool call_check_status(struct slow_call *call, int status)
{
    if (status < 0 && call->error == 0)
        call->error = status;
    return status >= 0;
}

bool call_end(struct slow_call *call)
{
    if (call->fs->as_caller)
        caller_leave();
    if (call->other_fd >= 0)
        close(call->other_fd);
    if (call->owns_fd)
        close(call->fd);
    faults_leave(&call->fs->faults, &call->verdict);
    if (call->error)
        fuse_reply_err(call->request, -call->error);
    return call->error == 0;
}

void call_end_with_status(struct slow_call *call)
{
    if (call_end(call))
        fuse_reply_err(call->request, 0);
}

bool call_make_entry(struct slow_call *call, int fd, struct fuse_entry_param *entry)
{
    if (!call_check(call, fd))
        return false;
    struct slowfs *fs = call->fs;
    *entry = (struct fuse_entry_param){.attr_timeout = fs->attr_timeout_s,
                                       .entry_timeout = fs->attr_timeout_s};
    int status = nodes_enter(&fs->nodes, fd, &entry->attr, &entry->ino);
    close(fd);
    if (!call_check_status(call, status))
        return false;
    entry->generation = nodes_get(&fs->nodes, entry->ino)->generation;
    disguise_attributes(&fs->disguise, &entry->attr);
    return true;
}
