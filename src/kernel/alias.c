#include "kernel/alias.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "kernel/notify.h"
#include "kernel/reply.h"

bool alias_answer(struct kernel *kernel, fuse_req_t request, const char *name)
{
    char *end;
    if (strtoull(name, &end, 16) != kernel->alias_key || *end != '-')
        return false;
    tree_lock(kernel->tree);
    struct found found = {.node = node_get(tree_node(kernel->tree, strtoull(end + 1, NULL, 16)))};
    if (found.node)
        found.status = found.node->status;
    tree_unlock(kernel->tree);
    if (!found.node)
        return false;
    /* So that the kernel ignores these attributes: a new size would make the look-up wait. */
    notify_drop_attributes(kernel, found.node);
    reply_entry(kernel->tree, request, &found);
    return true;
}

int alias_open(struct kernel *kernel, uint64_t node_id)
{
    char path[PATH_MAX + NAME_MAX];

    snprintf(path, sizeof(path), "%s/" CONTROL_FOLDER_NAME "/%" PRIx64 "-%" PRIx64 "-%" PRIx64,
             kernel->connection.mount_point, kernel->alias_key, node_id, clock_now_ns());
    int fd = kernel->pools->is_stopping ? -ECANCELED
                                        : or_errno(open(path, O_PATH | O_NOFOLLOW | O_CLOEXEC));
    const char *name = basename(path);
    if (fd >= 0)
        fuse_lowlevel_notify_inval_entry(kernel->connection.session, CONTROL_FOLDER_ID, name,
                                         strlen(name));
    return fd;
}

uint64_t alias_known_size(int fd)
{
    struct statx known;
    return statx(fd, "", AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE, &known) < 0
               ? UINT64_MAX
               : known.stx_size;
}

bool alias_send_size(struct kernel *kernel, uint64_t node_id)
{
    struct statx told;
    int fd = alias_open(kernel, node_id);
    if (fd < 0)
        return false;
    int error = or_errno(statx(fd, "", AT_EMPTY_PATH | AT_STATX_FORCE_SYNC, STATX_SIZE, &told));
    bool wants_retry = error ? backing_is_outage(error) : alias_known_size(fd) != told.stx_size;
    close(fd);
    return wants_retry;
}
