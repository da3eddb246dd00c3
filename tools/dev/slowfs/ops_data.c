/* Operations on open files. A file handle is a descriptor of the source file. */
#include "call.h"

#include <errno.h>
#include <stdlib.h>
#include <sys/file.h>
#include <unistd.h>

enum {
    LOCK_RETRY_US = 1000
};

/*
 * FUSE's buffers are not aligned for O_DIRECT, and O_NOFOLLOW would refuse an fd_path().
 * O_APPEND can change after the open, so each write says for itself.
 */
static int source_flags(const struct fuse_file_info *file)
{
    return file->flags & ~(O_DIRECT | O_NOFOLLOW | O_APPEND);
}

static void hand_out(struct slowfs *fs, struct fuse_file_info *file, int fd)
{
    file->fh = fd;
    file->direct_io = !fs->page_cache;
    faults_count(&fs->faults, COUNT_open_files, 1);
}

static void count_open(struct slowfs *fs, int flags)
{
    faults_count(&fs->faults, COUNT_write_opens, (flags & O_ACCMODE) != O_RDONLY);
    faults_count(&fs->faults, COUNT_read_write_opens, (flags & O_ACCMODE) == O_RDWR);
    faults_count(&fs->faults, COUNT_truncating_opens, (flags & O_TRUNC) != 0);
    faults_count(&fs->faults, COUNT_appending_opens, (flags & O_APPEND) != 0);
    faults_count(&fs->faults, COUNT_exclusive_opens, (flags & O_EXCL) != 0);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct slow_call call;
    count_open(fuse_req_userdata(request), file->flags);
    if (call_begin(&call, request, OP_open, id, NULL)) {
        struct proc_path path = fd_path(call.fd);
        int fd = open(path.text, source_flags(file));
        if (call_check(&call, fd))
            hand_out(call.fs, file, fd);
    }
    if (call_end(&call))
        fuse_reply_open(request, file);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    struct slow_call call;
    struct fuse_entry_param entry = {0};
    count_open(fuse_req_userdata(request), file->flags);
    if (call_begin(&call, request, OP_create, parent, NULL)) {
        int fd = openat(call.fd, name, source_flags(file) | O_CREAT | O_NOFOLLOW, mode);
        if (call_check(&call, fd)) {
            struct proc_path path = fd_path(fd);
            if (call_make_entry(&call, open(path.text, O_PATH), &entry))
                hand_out(call.fs, file, fd);
            else
                close(fd);
        }
    }
    if (call_end(&call))
        fuse_reply_create(request, &entry, file);
}

static size_t allowed_bytes(const struct slow_call *call, size_t size)
{
    return size < call->verdict.max_bytes ? size : call->verdict.max_bytes;
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    struct slow_call call;
    char *data = NULL;
    ssize_t length = 0;
    if (call_begin(&call, request, OP_read, id, file)) {
        data = malloc(size);
        length = data ? pread(call.fd, data, allowed_bytes(&call, size), offset) : -1;
        if (call_check(&call, length))
            faults_count(&call.fs->faults, COUNT_read_bytes, length);
    }
    if (call_end(&call))
        fuse_reply_buf(request, data, length);
    free(data);
}

static void on_write(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, off_t offset,
                     struct fuse_file_info *file)
{
    struct slow_call call;
    ssize_t length = 0;
    if (call_begin(&call, request, OP_write, id, file)) {
        struct iovec part = {(void *)data, allowed_bytes(&call, size)};
        length = pwritev2(call.fd, &part, 1, offset, file->flags & O_APPEND ? RWF_APPEND : 0);
        if (call_check(&call, length))
            faults_count(&call.fs->faults, COUNT_write_bytes, length);
        if (file->flags & O_DSYNC)
            faults_count(&call.fs->faults, COUNT_sync_writes, 1);
    }
    if (call_end(&call))
        fuse_reply_write(request, length);
}

static struct lock_owner owner_of(const struct slow_call *call, const struct fuse_file_info *file)
{
    return (struct lock_owner){call->node, file->lock_owner, (int)file->fh};
}

static void on_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_flush, id, file)) {
        int copy = dup(call.fd);
        call_check(&call, copy < 0 ? copy : close(copy));
    }
    struct lock_owner owner = owner_of(&call, file);
    locks_drop_owner(&call.fs->locks, &owner);
    call_end_with_status(&call);
}

static void on_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    struct slowfs *fs = fuse_req_userdata(request);
    locks_drop_file(&fs->locks, (int)file->fh);
    close((int)file->fh);
    faults_count(&fs->faults, COUNT_open_files, -1);
    fuse_reply_err(request, 0);
}

static void sync_file(fuse_req_t request, enum operation operation, fuse_ino_t id, int data_only,
                      struct fuse_file_info *file)
{
    struct slow_call call;
    if (call_begin(&call, request, operation, id, file))
        call_check(&call, data_only ? fdatasync(call.fd) : fsync(call.fd));
    call_end_with_status(&call);
}

static void on_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *file)
{
    sync_file(request, OP_fsync, id, data_only, file);
}

static void on_fsyncdir(fuse_req_t request, fuse_ino_t id, int data_only,
                        struct fuse_file_info *directory)
{
    sync_file(request, OP_fsyncdir, id, data_only, directory);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_fallocate, id, file))
        call_check(&call, fallocate(call.fd, mode, offset, length));
    call_end_with_status(&call);
}

static void on_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_lseek, id, file)) {
        offset = lseek(call.fd, offset, whence);
        call_check(&call, offset);
    }
    if (call_end(&call))
        fuse_reply_lseek(request, offset);
}

static void on_getlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file,
                     struct flock *range)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_getlk, id, file)) {
        struct lock_owner owner = owner_of(&call, file);
        call_check_status(&call, locks_apply(&call.fs->locks, &owner, F_OFD_GETLK, range));
    }
    if (call_end(&call))
        fuse_reply_lock(request, range);
}

/* Takes a POSIX lock on `range`, or if that is NULL does the flock() `operation`. */
static int try_lock(struct slow_call *call, const struct fuse_file_info *file, struct flock *range,
                    int operation)
{
    if (!range)
        return flock(call->fd, operation | LOCK_NB) < 0 ? -errno : 0;
    struct lock_owner owner = owner_of(call, file);
    return locks_apply(&call->fs->locks, &owner, F_OFD_SETLK, range);
}

/* Waits by trying again, as NFS clients do, which makes the wait easy to interrupt. */
static int take_lock(struct slow_call *call, const struct fuse_file_info *file, struct flock *range,
                     int operation, bool may_wait)
{
    if ((fcntl(call->fd, F_GETFL) & O_ACCMODE) == O_RDONLY)
        faults_count(&call->fs->faults, COUNT_read_only_locks, 1);
    int status = try_lock(call, file, range, operation);
    if (status != -EAGAIN || !may_wait)
        return status;
    faults_count(&call->fs->faults, COUNT_lock_waiters, 1);
    while (status == -EAGAIN) {
        usleep(LOCK_RETRY_US);
        bool interrupted = fuse_req_interrupted(call->request);
        status = interrupted ? -EINTR : try_lock(call, file, range, operation);
    }
    faults_count(&call->fs->faults, COUNT_lock_waiters, -1);
    return status;
}

static void on_setlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file,
                     struct flock *range, int may_wait)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_setlk, id, file))
        call_check_status(&call, take_lock(&call, file, range, 0, may_wait));
    call_end_with_status(&call);
}

static void on_flock(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file, int operation)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_flock, id, file))
        call_check_status(&call, take_lock(&call, file, NULL, operation, !(operation & LOCK_NB)));
    call_end_with_status(&call);
}

void add_data_operations(struct fuse_lowlevel_ops *operations)
{
    operations->open = on_open;
    operations->create = on_create;
    operations->read = on_read;
    operations->write = on_write;
    operations->flush = on_flush;
    operations->release = on_release;
    operations->fsync = on_fsync;
    operations->fsyncdir = on_fsyncdir;
    operations->fallocate = on_fallocate;
    operations->lseek = on_lseek;
    operations->getlk = on_getlk;
    operations->setlk = on_setlk;
    operations->flock = on_flock;
}
