/* Operations on names, attributes and directories. */
#include "call.h"

#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <stdlib.h>
#include <sys/xattr.h>
#include <unistd.h>

/* Ends a call on a directory by answering with its entry `name`. */
static void end_with_entry(struct slow_call *call, const char *name)
{
    struct fuse_entry_param entry = {0};
    if (call->error == 0)
        call_make_entry(call, openat(call->fd, name, O_PATH | O_NOFOLLOW), &entry);
    if (call_end(call))
        fuse_reply_entry(call->request, &entry);
}

static void end_with_attributes(struct slow_call *call)
{
    struct stat attributes = {0};
    if (call->error == 0 && call_check(call, fstat(call->fd, &attributes)))
        disguise_attributes(&call->fs->disguise, &attributes);
    if (call_end(call))
        fuse_reply_attr(call->request, &attributes, call->fs->attr_timeout_s);
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    struct slow_call call;
    call_begin(&call, request, OP_lookup, parent, NULL);
    end_with_entry(&call, name);
}

static void on_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups)
{
    struct slowfs *fs = fuse_req_userdata(request);
    nodes_forget(&fs->nodes, id, lookups);
    fuse_reply_none(request);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    struct slow_call call;
    call_begin(&call, request, OP_getattr, id, file);
    end_with_attributes(&call);
}

static struct timespec time_to_set(struct timespec given, bool is_set, bool is_now)
{
    if (is_now)
        return (struct timespec){.tv_nsec = UTIME_NOW};
    return is_set ? given : (struct timespec){.tv_nsec = UTIME_OMIT};
}

static int set_attributes(int fd, bool is_open, const struct stat *wanted, int which)
{
    struct proc_path path = fd_path(fd);
    uid_t owner = which & FUSE_SET_ATTR_UID ? wanted->st_uid : (uid_t)-1;
    gid_t group = which & FUSE_SET_ATTR_GID ? wanted->st_gid : (gid_t)-1;
    struct timespec times[] = {
        time_to_set(wanted->st_atim, which & FUSE_SET_ATTR_ATIME, which & FUSE_SET_ATTR_ATIME_NOW),
        time_to_set(wanted->st_mtim, which & FUSE_SET_ATTR_MTIME, which & FUSE_SET_ATTR_MTIME_NOW),
    };

    if (which & (FUSE_SET_ATTR_UID | FUSE_SET_ATTR_GID) &&
        fchownat(fd, "", owner, group, AT_EMPTY_PATH) < 0)
        return -errno;
    if (which & FUSE_SET_ATTR_MODE && chmod(path.text, wanted->st_mode) < 0)
        return -errno;
    if (which & FUSE_SET_ATTR_SIZE &&
        (is_open ? ftruncate(fd, wanted->st_size) : truncate(path.text, wanted->st_size)) < 0)
        return -errno;
    return utimensat(fd, "", times, AT_EMPTY_PATH) < 0 ? -errno : 0;
}

static void on_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int which,
                       struct fuse_file_info *file)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_setattr, id, file))
        call_check_status(&call, set_attributes(call.fd, file != NULL, wanted, which));
    if (which & FUSE_SET_ATTR_SIZE)
        faults_count(&call.fs->faults, file ? COUNT_handle_truncates : COUNT_path_truncates, 1);
    end_with_attributes(&call);
}

/* After ENOSYS the kernel grants every access() and chdir() without asking again. */
static void on_access(fuse_req_t request, fuse_ino_t id, int mask)
{
    const struct slowfs *fs = fuse_req_userdata(request);
    struct slow_call call;
    if (!fs->as_caller) {
        fuse_reply_err(request, ENOSYS);
        return;
    }
    if (call_begin(&call, request, OP_access, id, NULL))
        call_check(&call, faccessat(call.fd, "", mask, AT_EMPTY_PATH | AT_EACCESS));
    call_end_with_status(&call);
}

static void on_readlink(fuse_req_t request, fuse_ino_t id)
{
    struct slow_call call;
    char target[PATH_MAX + 1] = "";
    if (call_begin(&call, request, OP_readlink, id, NULL))
        call_check(&call, readlinkat(call.fd, "", target, PATH_MAX));
    if (call_end(&call))
        fuse_reply_readlink(request, target);
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                     dev_t device)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_mknod, parent, NULL))
        call_check(&call, mknodat(call.fd, name, mode, device));
    end_with_entry(&call, name);
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_mkdir, parent, NULL))
        call_check(&call, mkdirat(call.fd, name, mode));
    end_with_entry(&call, name);
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_symlink, parent, NULL))
        call_check(&call, symlinkat(target, call.fd, name));
    end_with_entry(&call, name);
}

static void on_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent, const char *name)
{
    struct slow_call call;
    if (call_begin_with_other(&call, request, OP_link, parent, id)) {
        struct proc_path path = fd_path(call.other_fd);
        call_check(&call, linkat(AT_FDCWD, path.text, call.fd, name, AT_SYMLINK_FOLLOW));
    }
    end_with_entry(&call, name);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_unlink, parent, NULL))
        call_check(&call, unlinkat(call.fd, name, 0));
    call_end_with_status(&call);
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_rmdir, parent, NULL))
        call_check(&call, unlinkat(call.fd, name, AT_REMOVEDIR));
    call_end_with_status(&call);
}

static void on_rename(fuse_req_t request, fuse_ino_t parent, const char *name,
                      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    struct slow_call call;
    if (call_begin_with_other(&call, request, OP_rename, parent, new_parent))
        call_check(&call, renameat2(call.fd, name, call.other_fd, new_name, flags));
    call_end_with_status(&call);
}

static void on_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *directory)
{
    struct slow_call call;
    int fd = -1;
    if (call_begin(&call, request, OP_opendir, id, NULL)) {
        struct proc_path path = fd_path(call.fd); /* "." would need the right to search as well */
        fd = open(path.text, O_RDONLY | O_DIRECTORY);
        call_check(&call, fd);
    }
    directory->fh = fd;
    if (call_end(&call))
        fuse_reply_open(request, directory);
}

/* Turns the entries from `offset` on into the kernel's format. Returns the bytes used, or -1. */
static ssize_t list_entries(const struct slow_call *call, off_t offset, char *reply, size_t size)
{
    _Alignas(struct dirent64) char entries[8192];
    if (lseek(call->fd, offset, SEEK_SET) < 0)
        return -1;
    ssize_t length = getdents64(call->fd, entries, sizeof entries);
    if (length < 0)
        return -1;

    size_t used = 0;
    for (ssize_t at = 0; at < length;) {
        const struct dirent64 *entry = (const struct dirent64 *)(entries + at);
        struct stat attributes = {.st_ino = disguise_inode(&call->fs->disguise, entry->d_ino),
                                  .st_mode = DTTOIF(entry->d_type)};
        size_t needed = fuse_add_direntry(call->request, reply + used, size - used, entry->d_name,
                                          &attributes, entry->d_off);
        if (needed > size - used)
            break;
        used += needed;
        at += entry->d_reclen;
    }
    return (ssize_t)used;
}

static void on_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                       struct fuse_file_info *directory)
{
    struct slow_call call;
    char *reply = malloc(size);
    ssize_t used = 0;
    if (call_begin(&call, request, OP_readdir, id, directory)) {
        used = reply ? list_entries(&call, offset, reply, size) : -1;
        call_check(&call, used);
    }
    if (call_end(&call))
        fuse_reply_buf(request, reply, used);
    free(reply);
}

static void on_releasedir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *directory)
{
    (void)id;
    close((int)directory->fh);
    fuse_reply_err(request, 0);
}

static void on_statfs(fuse_req_t request, fuse_ino_t id)
{
    struct slow_call call;
    struct statvfs usage = {0};
    if (call_begin(&call, request, OP_statfs, id, NULL))
        call_check(&call, fstatvfs(call.fd, &usage));
    if (call_end(&call))
        fuse_reply_statfs(request, &usage);
}

static void on_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
                        size_t size, int flags)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_setxattr, id, NULL)) {
        struct proc_path path = fd_path(call.fd);
        call_check(&call, setxattr(path.text, name, value, size, flags));
    }
    call_end_with_status(&call);
}

/* Answers with the value of `name`, or with the list of names if that is NULL. */
static void on_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size)
{
    struct slow_call call;
    char value[XATTR_SIZE_MAX];
    size_t room = size < sizeof value ? size : sizeof value;
    ssize_t length = 0;
    if (call_begin(&call, request, name ? OP_getxattr : OP_listxattr, id, NULL)) {
        struct proc_path path = fd_path(call.fd);
        length = name ? getxattr(path.text, name, value, room) : listxattr(path.text, value, room);
        call_check(&call, length);
    }
    if (!call_end(&call))
        return;
    if (size == 0)
        fuse_reply_xattr(request, length);
    else
        fuse_reply_buf(request, value, length);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t id, size_t size)
{
    on_getxattr(request, id, NULL, size);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t id, const char *name)
{
    struct slow_call call;
    if (call_begin(&call, request, OP_removexattr, id, NULL)) {
        struct proc_path path = fd_path(call.fd);
        call_check(&call, removexattr(path.text, name));
    }
    call_end_with_status(&call);
}

void add_name_operations(struct fuse_lowlevel_ops *operations)
{
    operations->lookup = on_lookup;
    operations->forget = on_forget;
    operations->getattr = on_getattr;
    operations->setattr = on_setattr;
    operations->access = on_access;
    operations->readlink = on_readlink;
    operations->mknod = on_mknod;
    operations->mkdir = on_mkdir;
    operations->symlink = on_symlink;
    operations->link = on_link;
    operations->unlink = on_unlink;
    operations->rmdir = on_rmdir;
    operations->rename = on_rename;
    operations->opendir = on_opendir;
    operations->readdir = on_readdir;
    operations->releasedir = on_releasedir;
    operations->statfs = on_statfs;
    operations->setxattr = on_setxattr;
    operations->getxattr = on_getxattr;
    operations->listxattr = on_listxattr;
    operations->removexattr = on_removexattr;
}
