/* A mount's life: set-up, the terms agreed with the kernel, housekeeping and the end. */
#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/slots.h"
#include "fs/call.h"
#include "fs/check.h"
#include "fs/handle.h"
#include "fs/lending.h"
#include "fs/notify.h"
#include "fs/operations.h"
#include "fs/shortcut.h"
#include "fs/trim.h"
#include "rules/rules.h"

/* Asynchronous reads in flight. At the kernel's 12, a few slow misses would hold up the hits. */
enum {
    MAX_BACKGROUND_REQUESTS = 4096
};

static void op_init(void *context, struct fuse_conn_info *connection)
{
    const struct fs *fs = context;
    /* The kernel then checks ACLs, and leaves the umask to us, since a default ACL overrides it. */
    connection->want |= connection->capable & (FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK);
    /*
     * AUTO_INVAL_DATA would empty the kernel's cache after each of our own writes. Without the
     * other two, the kernel truncates and clears setuid bits through ordinary requests.
     */
    connection->want &=
        ~(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_ATOMIC_O_TRUNC | FUSE_CAP_HANDLE_KILLPRIV);
    connection->max_write = MAX_REQUEST_BYTES;
    connection->max_read = fs->config.max_read_bytes;
    connection->max_background = MAX_BACKGROUND_REQUESTS;
    connection->congestion_threshold = MAX_BACKGROUND_REQUESTS;
}

const struct fuse_lowlevel_ops fs_operations = {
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

/* A call holds up to four descriptors, and half of the limit is left to open files. */
static unsigned call_threads(void)
{
    return min_u64(MAX_CALL_THREADS, max_u64(sysconf(_SC_OPEN_MAX) / 8, 2));
}

static int plant_tree(struct fs *fs)
{
    struct status status;
    int fd = backing_walk(fs->backing, "", 0);
    if (fd < 0)
        return fd;
    int error = backing_stat(fs->backing, fd, &status);
    close(fd);
    if (!error && !(error = tree_init(&fs->tree, &status)))
        fs->tree.root->ttl_ns = fs->config.ttl_ns;
    return error;
}

int fs_create(const struct fs_config *config, struct backing *backing, struct fs **fs)
{
    struct fs *created = calloc(1, sizeof(*created));
    if (!created)
        return -ENOMEM;
    created->config = *config;
    created->config.store.backing_stamps_late = backing->mount.is_network;
    created->config.store.lender = lending_hooks(created);
    created->backing = backing;
    created->started_ns = clock_now_ns();
    pthread_mutex_init(&created->sizing.lock, NULL);
    created->sizing.size_bytes = config->store.size_bytes;
    created->sizing.ceiling_bytes = UINT64_MAX;
    payloads_init(&created->payloads);
    relays_init(&created->relays);
    pthread_mutex_init(&created->calls_lock, NULL);
    pthread_cond_init(&created->invalidation_sent, NULL);
    list_init(&created->calls);
    list_init(&created->open_contents);
    list_init(&created->held_loans);
    list_init(&created->idle_loans);
    created->handles = slots_create();
    created->call_thread_count = call_threads();
    created->call_workers = workers_create("crema-call", created->call_thread_count);
    created->lock_workers = workers_create("crema-lock", MAX_LOCK_WAITERS + MAX_CALL_THREADS);
    created->chore_workers = workers_create("crema-chore", MAX_CHORE_THREADS);

    int error = -ENOMEM;
    if (created->handles && created->call_workers && created->lock_workers &&
        created->chore_workers)
        error = plant_tree(created);
    if (!error)
        error = store_create(&created->config.store, &created->counters, &created->store);
    if (error) {
        fs_destroy(created);
        return error;
    }
    *fs = created;
    return 0;
}

void fs_attach(struct fs *fs, struct fuse_session *session, const char *mount_point,
               bool can_map_direct)
{
    fs->session = session;
    fs->mount_point = mount_point;
    fs->can_map_direct = can_map_direct;
}

int fs_watch_device(struct fs *fs, int device_fd)
{
    /* Only from Linux 6.6 on: an older epoll may spend two requests' wake-ups on one relay. */
    if (fs->can_map_direct)
        relays_open(&fs->relays, device_fd);
    return fs->relays.loop_epoll_fd < 0 ? device_fd : fs->relays.loop_epoll_fd;
}

static void run_review(struct job *job)
{
    struct fs *fs = container_of(job, struct fs, review_job);
    backing_review(fs->backing);
    fs->is_reviewing = false;
}

static void watch_backing(struct fs *fs, bool mounts_changed)
{
    uint64_t now_ns = clock_now_ns();
    /* A filesystem can show in the mount table before it answers. */
    bool is_retry_due = backing_is_away(fs->backing) && now_ns >= fs->reviewed_ns + SECOND_NS;
    fs->wants_review |= mounts_changed || is_retry_due;
    if (!fs->wants_review || atomic_exchange(&fs->is_reviewing, true))
        return;
    fs->wants_review = false;
    fs->reviewed_ns = now_ns;
    workers_submit(fs->chore_workers, &fs->review_job, run_review);
}

void fs_tick(struct fs *fs, bool mounts_changed)
{
    watch_backing(fs, mounts_changed);
    calls_tick(fs);
    check_open_files(fs);
    shortcuts_expire(fs);
    payloads_tick(&fs->payloads);
    store_tick(fs->store);
    trim_if_needed(fs);
}

void fs_write_back(struct fs *fs, uint64_t deadline_ns)
{
    tree_lock(&fs->tree);
    list_for_each (link, &fs->open_contents) {
        struct contents *contents = container_of(link, struct contents, open_link);
        list_for_each (handle, &contents->handles)
            if (handle_is_writable(container_of(handle, struct handle, link)))
                notify_drop_pages_locked(contents);
    }
    tree_unlock(&fs->tree);
    workers_drain(fs->chore_workers, deadline_ns);
}

/* Work passes between the pools, so all must be found idle with no call left. */
static bool is_drained(struct fs *fs, uint64_t deadline_ns)
{
    bool is_idle = workers_drain(fs->lock_workers, deadline_ns) &&
                   workers_drain(fs->call_workers, deadline_ns) &&
                   store_drain(fs->store, deadline_ns) &&
                   workers_drain(fs->chore_workers, deadline_ns);
    return is_idle && fs->live_calls == 0 && workers_drain(fs->call_workers, 0) &&
           workers_drain(fs->backing->closer.workers, deadline_ns);
}

bool fs_drain(struct fs *fs, uint64_t deadline_ns)
{
    fs->is_stopping = true;
    for (uint64_t now_ns; (now_ns = clock_now_ns()) < deadline_ns;) {
        calls_tick(fs);
        if (is_drained(fs, min_u64(deadline_ns, now_ns + FS_TICK_NS)))
            return true;
    }
    return false;
}

static void close_handle(void *handle)
{
    handle_close(handle);
}

void fs_destroy(struct fs *fs)
{
    if (!fs)
        return;
    fs->is_stopping = true;
    workers_destroy(fs->lock_workers);
    workers_destroy(fs->call_workers);
    workers_destroy(fs->chore_workers);
    shortcuts_close(fs, UINT64_MAX);
    slots_destroy(fs->handles, close_handle);
    payloads_free(&fs->payloads);
    relays_close(&fs->relays);
    tree_free(&fs->tree);
    store_destroy(fs->store);
    rules_put(fs->rules);
    free(fs);
}
