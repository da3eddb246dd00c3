/*
 * The do-nothing FUSE server: it shows one file, read-only, and answers straight from memory on
 * libfuse's stock multi-threaded loop. With cached handles it measures the kernel's page cache,
 * and with direct ones the bare cost of a round trip. In its third mode it answers each read with
 * one O_DIRECT read of the file, which is the least that a cache on that disk must do.
 */
#include <errno.h>
#include <fcntl.h>
#include <fuse_lowlevel.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define LEASE_SECONDS 3600.0

enum {
    FILE_ID = FUSE_ROOT_ID + 1,
    MAX_BACKGROUND = 1024,
    BLOCK_BYTES = 4096,
    MAX_READ_BYTES = 1024 * 1024,
    DISK_THREADS = 32 /* the stock 10 would cap the depth of the reads */
};

struct nullfs {
    const char *name;
    char *data; /* NULL if it reads from disk_fd */
    int disk_fd;
    size_t size;
    bool is_direct;
};

static struct stat describe(const struct nullfs *fs, fuse_ino_t id)
{
    if (id == FUSE_ROOT_ID)
        return (struct stat){.st_ino = id, .st_mode = S_IFDIR | 0555, .st_nlink = 2};
    return (struct stat){
        .st_ino = id, .st_mode = S_IFREG | 0444, .st_nlink = 1, .st_size = (off_t)fs->size};
}

/* The kernel's default of 12 would cap the depth of asynchronous reads. */
static void on_init(void *userdata, struct fuse_conn_info *connection)
{
    (void)userdata;
    connection->max_background = MAX_BACKGROUND;
    connection->congestion_threshold = MAX_BACKGROUND;
    connection->want &= ~FUSE_CAP_AUTO_INVAL_DATA;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    (void)parent;
    const struct nullfs *fs = fuse_req_userdata(request);
    struct fuse_entry_param entry = {
        .ino = strcmp(name, fs->name) == 0 ? FILE_ID : 0,
        .attr = describe(fs, FILE_ID),
        .attr_timeout = LEASE_SECONDS,
        .entry_timeout = LEASE_SECONDS,
    };
    fuse_reply_entry(request, &entry);
}

static void on_getattr(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)file;
    struct stat attributes = describe(fuse_req_userdata(request), id);
    fuse_reply_attr(request, &attributes, LEASE_SECONDS);
}

static void on_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *file)
{
    (void)id;
    const struct nullfs *fs = fuse_req_userdata(request);
    file->direct_io = fs->is_direct;
    file->keep_cache = !fs->is_direct;
    fuse_reply_open(request, file);
}

/* Not inlined, so that the other modes do not pay for its stack. */
__attribute__((noinline)) static void read_from_disk(fuse_req_t request, int fd, size_t size,
                                                     off_t offset)
{
    _Alignas(BLOCK_BYTES) char buffer[MAX_READ_BYTES];
    ssize_t result = pread(fd, buffer, size < sizeof(buffer) ? size : sizeof(buffer), offset);
    if (result < 0)
        fuse_reply_err(request, errno);
    else
        fuse_reply_buf(request, buffer, result);
}

static void on_read(fuse_req_t request, fuse_ino_t id, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    (void)id, (void)file;
    const struct nullfs *fs = fuse_req_userdata(request);
    if (!fs->data) {
        read_from_disk(request, fs->disk_fd, size, offset);
        return;
    }
    size_t start = (size_t)offset < fs->size ? (size_t)offset : fs->size;
    size_t left = fs->size - start;
    fuse_reply_buf(request, fs->data + start, size < left ? size : left);
}

static int load(struct nullfs *fs, const char *path)
{
    FILE *stream = fopen(path, "rb");
    if (!stream)
        return -errno;
    struct stat attributes;
    int error = fstat(fileno(stream), &attributes) < 0 ? -errno : 0;
    if (!error) {
        fs->name = basename(path);
        fs->size = attributes.st_size;
        /* Page-aligned like every cache, since the kernel's copy can depend on alignment. */
        if (posix_memalign((void **)&fs->data, getpagesize(), fs->size + 1) != 0)
            error = -ENOMEM;
        else if (fread(fs->data, 1, fs->size, stream) != fs->size)
            error = -EIO;
    }
    fclose(stream);
    return error;
}

static int attach(struct nullfs *fs, const char *path)
{
    struct stat attributes;
    fs->disk_fd = open(path, O_RDONLY | O_DIRECT | O_CLOEXEC);
    if (fs->disk_fd < 0 || fstat(fs->disk_fd, &attributes) < 0)
        return -errno;
    fs->name = basename(path);
    fs->size = attributes.st_size;
    return 0;
}

static bool serve(struct nullfs *fs, const char *mount_point)
{
    static const struct fuse_lowlevel_ops operations = {.init = on_init,
                                                        .lookup = on_lookup,
                                                        .getattr = on_getattr,
                                                        .open = on_open,
                                                        .read = on_read};
    char *words[] = {"nullfs", "-oro"};
    struct fuse_args arguments = FUSE_ARGS_INIT(2, words);
    struct fuse_session *session = fuse_session_new(&arguments, &operations, sizeof operations, fs);
    fuse_opt_free_args(&arguments);
    if (!session)
        return false;

    bool served = false;
    struct fuse_loop_config *loop = fuse_loop_cfg_create();
    if (loop && !fs->data)
        fuse_loop_cfg_set_max_threads(loop, DISK_THREADS);
    if (loop && fuse_set_signal_handlers(session) == 0 &&
        fuse_session_mount(session, mount_point) == 0) {
        served = fuse_session_loop_mt(session, loop) >= 0;
        fuse_session_unmount(session);
    }
    fuse_loop_cfg_destroy(loop);
    fuse_remove_signal_handlers(session);
    fuse_session_destroy(session);
    return served;
}

int main(int argc, char **argv)
{
    const char *mode = argc == 4 ? argv[1] : "";
    bool is_cached = strcmp(mode, "cached") == 0;
    bool is_on_disk = strcmp(mode, "disk") == 0;
    if (!is_cached && !is_on_disk && strcmp(mode, "direct") != 0) {
        fputs("Usage: nullfs cached|direct|disk FILE MOUNTPOINT\n", stderr);
        return EXIT_FAILURE;
    }
    struct nullfs fs = {.is_direct = !is_cached};
    int error = is_on_disk ? attach(&fs, argv[2]) : load(&fs, argv[2]);
    if (error)
        fprintf(stderr, "nullfs: %s: %s\n", argv[2], strerror(-error));
    bool served = !error && serve(&fs, argv[3]);
    free(fs.data);
    return served ? EXIT_SUCCESS : EXIT_FAILURE;
}
