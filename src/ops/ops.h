/* The FUSE handlers. Each runs on a request thread, so none may wait for the backing. */
#ifndef CREMAFS_OPS_OPS_H
#define CREMAFS_OPS_OPS_H

#include <string.h>

#include "control/control.h"
#include "kernel/inline_writer.h"
#include "upkeep/upkeep.h"

/* The top folder says from memory that it has no such xattr. The watchdog asks for it. */
#define PROBE_XATTR "system.crema.probe"

enum kernel_cache {
    KERNEL_CACHE_AUTO,
    KERNEL_CACHE_NEVER,
    KERNEL_CACHE_ALWAYS
};

/* libfuse's user data. */
struct ops {
    struct tree *tree;
    struct kernel *kernel;
    struct open_files *files;
    struct backing *backing;
    struct resolver *resolver;
    struct counters *counters;
    struct checker *checker;
    struct upkeep *upkeep;
    struct control *control;
    enum kernel_cache kernel_cache;
    unsigned max_read_bytes;
    struct payloads payloads;
    struct inline_writers inline_writers;

    /* The main thread sees to a restart, and then clears the request and `is_restarting`. */
    atomic_bool is_restarting;
    _Atomic(fuse_req_t) restart_request;
    struct control_restart restart;

    atomic_uint live_calls, lock_waiters;
    struct lock calls_lock; /* comes before the tree's lock */
    struct list calls;      /* not yet answered */
};

static inline struct ops *ops_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

enum {
    CONTROL_FILE_ID = CONTROL_FOLDER_ID + 1,
    CONTROL_FILE_COUNT = 3
};

static inline bool is_control_id(fuse_ino_t id)
{
    return id >= CONTROL_FOLDER_ID && id < CONTROL_FILE_ID + CONTROL_FILE_COUNT;
}

static inline bool is_control_name(fuse_ino_t parent_id, const char *name)
{
    return parent_id == ROOT_ID && strcmp(name, CONTROL_FOLDER_NAME) == 0;
}

/* table.c */
extern const struct fuse_lowlevel_ops ops_table;

/* control_folder.c: the .crema folder at the top, which never asks the backing. */
void control_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name);
void control_getattr(fuse_req_t request, fuse_ino_t id, bool is_statx);
void control_readdir(fuse_req_t request, size_t size, uint64_t position, bool with_attributes);
void control_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);
void control_read(fuse_req_t request, struct handle *handle, size_t size, uint64_t offset);

/* op_lookup.c */
void op_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name);
void op_forget(fuse_req_t request, fuse_ino_t id, uint64_t lookups);
void op_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets);

/* op_status.c */
void op_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);
void op_setattr(fuse_req_t request, fuse_ino_t id, struct stat *wanted, int fields,
                struct fuse_file_info *info);
void op_statfs(fuse_req_t request, fuse_ino_t id);

/* op_xattr.c */
void op_readlink(fuse_req_t request, fuse_ino_t id);
void op_getxattr(fuse_req_t request, fuse_ino_t id, const char *name, size_t size);
void op_listxattr(fuse_req_t request, fuse_ino_t id, size_t size);
void op_setxattr(fuse_req_t request, fuse_ino_t id, const char *name, const char *value,
                 size_t size, int flags);
void op_removexattr(fuse_req_t request, fuse_ino_t id, const char *name);

/* op_directory.c */
void op_opendir(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);
void op_readdir(fuse_req_t request, fuse_ino_t id, size_t size, off_t position,
                struct fuse_file_info *info);
void op_readdirplus(fuse_req_t request, fuse_ino_t id, size_t size, off_t position,
                    struct fuse_file_info *info);

/* op_make.c */
void op_mknod(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode,
              dev_t device);
void op_mkdir(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode);
void op_symlink(fuse_req_t request, const char *target, fuse_ino_t parent_id, const char *name);
void op_link(fuse_req_t request, fuse_ino_t id, fuse_ino_t parent_id, const char *name);

/* op_move.c */
void op_unlink(fuse_req_t request, fuse_ino_t parent_id, const char *name);
void op_rmdir(fuse_req_t request, fuse_ino_t parent_id, const char *name);
void op_rename(fuse_req_t request, fuse_ino_t parent_id, const char *name, fuse_ino_t new_parent_id,
               const char *new_name, unsigned flags);

/* op_open.c */
void op_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);
void op_create(fuse_req_t request, fuse_ino_t parent_id, const char *name, mode_t mode,
               struct fuse_file_info *info);
void op_release(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);

/* op_read.c. The first takes a raw request, and returns true if it was a read that hit. */
bool op_read_hit(struct ops *ops, const void *request, size_t size);
void op_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
             struct fuse_file_info *info);
void op_lseek(fuse_req_t request, fuse_ino_t id, off_t offset, int whence,
              struct fuse_file_info *info);

/* op_write.c */
void op_write(fuse_req_t request, fuse_ino_t id, const char *data, size_t size, off_t offset,
              struct fuse_file_info *info);

/* op_allocate.c */
void op_fallocate(fuse_req_t request, fuse_ino_t id, int mode, off_t offset, off_t length,
                  struct fuse_file_info *info);

/* op_sync.c */
void op_flush(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info);
void op_fsync(fuse_req_t request, fuse_ino_t id, int data_only, struct fuse_file_info *info);

/* op_lock.c */
void op_getlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, struct flock *range);
void op_setlk(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, struct flock *range,
              int may_wait);
void op_flock(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info, int operation);

/* op_ioctl.c */
void op_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, void *address,
              struct fuse_file_info *info, unsigned flags, const void *argument,
              size_t argument_bytes, size_t answer_bytes);

/* op_flags.c */
bool is_flags_ioctl(unsigned command);
void flags_ioctl(fuse_req_t request, fuse_ino_t id, unsigned command, const void *argument,
                 size_t argument_bytes, size_t answer_bytes);

#endif
