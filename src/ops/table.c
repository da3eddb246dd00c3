/* The handlers, and what is asked of the kernel at the start. */
#include "ops/ops.h"

/* Asynchronous reads in flight. At the kernel's 12, a few slow misses would hold up the hits. */
enum {
    MAX_BACKGROUND_REQUESTS = 4096
};

static void op_init(void *context, struct fuse_conn_info *connection)
{
    const struct ops *ops = context;
    ops->kernel->connection.minor_version = connection->proto_minor;
    /* The kernel then checks ACLs, and leaves the umask to us, since a default ACL overrides it. */
    connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK);
    /* O_TRUNC stays with its open: on an object store, a truncation apart is a second upload. */
    connection->want |= connection->capable & FUSE_CAP_ATOMIC_O_TRUNC;
    /*
     * AUTO_INVAL_DATA would empty the kernel's cache after each of our own writes. Without
     * HANDLE_KILLPRIV, the kernel clears setuid bits through ordinary requests.
     */
    connection->want &= ~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_HANDLE_KILLPRIV);
    connection->max_write = MAX_REQUEST_BYTES;
    connection->max_read = ops->max_read_bytes;
    connection->max_background = MAX_BACKGROUND_REQUESTS;
    connection->congestion_threshold = MAX_BACKGROUND_REQUESTS;
}

const struct fuse_lowlevel_ops ops_table = {
    .init = op_init,
    .lookup = op_lookup,
    .forget = op_forget,
    .forget_multi = op_forget_multi,
    .getattr = op_getattr,
    .setattr = op_setattr,
    .statfs = op_statfs,
    .readlink = op_readlink,
    .getxattr = op_getxattr,
    .listxattr = op_listxattr,
    .setxattr = op_setxattr,
    .removexattr = op_removexattr,
    .opendir = op_opendir,
    .readdir = op_readdir,
    .readdirplus = op_readdirplus,
    .releasedir = op_release,
    .fsyncdir = op_fsync,
    .mknod = op_mknod,
    .mkdir = op_mkdir,
    .symlink = op_symlink,
    .link = op_link,
    .unlink = op_unlink,
    .rmdir = op_rmdir,
    .rename = op_rename,
    .open = op_open,
    .create = op_create,
    .release = op_release,
    .read = op_read,
    .lseek = op_lseek,
    .write = op_write,
    .fallocate = op_fallocate,
    .flush = op_flush,
    .fsync = op_fsync,
    .getlk = op_getlk,
    .setlk = op_setlk,
    .flock = op_flock,
    .ioctl = op_ioctl,
};
