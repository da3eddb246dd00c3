#include "kernel/kernel.h"

#include <errno.h>
#include <linux/fuse.h>
#include <unistd.h>

/* Debian 12's headers lack the second. */
enum {
    OPCODE_TMPFILE = 51,
    OPCODE_STATX = 52
};

static _Thread_local const void *raw_request;

void kernel_init(struct kernel *kernel, struct tree *tree, struct pools *pools, uint64_t secret)
{
    *kernel = (struct kernel){.tree = tree,
                              .pools = pools,
                              .alias_key = secret,
                              .dispatching = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP};
    list_init(&kernel->held_loans);
    list_init(&kernel->idle_loans);
    retrievals_init(&kernel->retrievals);
}

int kernel_read_request(struct kernel *kernel, char *buffer)
{
    pthread_rwlock_rdlock(&kernel->dispatching);
    int size = -EAGAIN;
    if (!kernel->sole_reader || kernel->sole_reader == pthread_self())
        size = or_errno(read(kernel->connection.fd, buffer, REQUEST_BUFFER_BYTES));
    if (size <= 0)
        kernel_end_request(kernel);
    return size ? size : -ENODEV;
}

void kernel_dispatch(struct kernel *kernel, char *request, size_t size)
{
    struct fuse_in_header *header = (struct fuse_in_header *)request;
    if (header->opcode == FUSE_NOTIFY_REPLY) {
        retrievals_take_answer(&kernel->retrievals, request);
        return;
    }
    /* libfuse 3.14 knows neither request, but each starts like one that it does know. */
    if (header->opcode == OPCODE_TMPFILE) {
        header->opcode = FUSE_CREATE;
    } else if (header->opcode == OPCODE_STATX) {
        header->opcode = FUSE_GETATTR;
        *(struct fuse_getattr_in *)(header + 1) =
            (struct fuse_getattr_in){.getattr_flags = FUSE_GETATTR_FH, .fh = STATX_HANDLE};
    }
    raw_request = request;
    fuse_session_process_buf(kernel->connection.session,
                             &(struct fuse_buf){.mem = request, .size = size});
}

const void *kernel_raw_request(void)
{
    return raw_request;
}

void kernel_end_request(struct kernel *kernel)
{
    pthread_rwlock_unlock(&kernel->dispatching);
}

void kernel_await_requests(struct kernel *kernel)
{
    pthread_rwlock_wrlock(&kernel->dispatching);
    pthread_rwlock_unlock(&kernel->dispatching);
}

void kernel_await_queue(struct kernel *kernel, uint64_t node_id)
{
    retrieve(&kernel->retrievals, kernel->connection.fd, node_id, 0, (struct iovec){&(char){0}, 1});
    kernel_await_requests(kernel);
}
