#include "fs/control.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/call.h"
#include "fs/fact.h"
#include "fs/stats.h"

#define FOLDER_NAME ".crema"
#define LEASE_SECONDS 3600.0
/* Far from the numbers that filesystems give out. */
#define FIRST_INODE (UINT64_MAX - 0xffff)

/* Ids below 2^32 are never given to nodes. */
enum {
    FOLDER_ID = FUSE_ROOT_ID + 1,
    FIRST_FILE_ID
};

static const struct {
    const char *name;
    enum stats_format format;
} files[] = {{"stats", STATS_TEXT}, {"stats.json", STATS_JSON}, {"metrics", STATS_METRICS}};

bool is_control_id(fuse_ino_t id)
{
    return id >= FOLDER_ID && id < FIRST_FILE_ID + COUNT_OF(files);
}

bool is_control_name(fuse_ino_t parent_id, const char *name)
{
    return parent_id == FUSE_ROOT_ID && strcmp(name, FOLDER_NAME) == 0;
}

static struct stat describe(fuse_ino_t id)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (struct stat){
        .st_ino = FIRST_INODE + id,
        .st_mode = id < FIRST_FILE_ID ? S_IFDIR | 0555 : S_IFREG | 0444,
        .st_nlink = id < FIRST_FILE_ID ? 2 : 1,
        .st_uid = getuid(),
        .st_gid = getgid(),
        .st_atim = now,
        .st_mtim = now,
        .st_ctim = now,
    };
}

void control_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    fuse_ino_t id = parent_id == FUSE_ROOT_ID ? FOLDER_ID : 0;
    for (size_t i = 0; i < COUNT_OF(files) && !id; i++)
        if (strcmp(name, files[i].name) == 0)
            id = FIRST_FILE_ID + i;
    struct fuse_entry_param entry = {
        .ino = id,
        .attr = describe(id),
        .attr_timeout = LEASE_SECONDS,
        .entry_timeout = LEASE_SECONDS,
    };
    fuse_reply_entry(request, &entry);
}

void control_getattr(fuse_req_t request, fuse_ino_t id)
{
    struct stat stat = describe(id);
    fuse_reply_attr(request, &stat, LEASE_SECONDS);
}

void control_readdir(fuse_req_t request, size_t size, uint64_t position, bool with_attributes)
{
    static const char *const dots[] = {".", ".."};
    char bytes[4 * KIB];
    size_t room = min_u64(size, sizeof(bytes));
    size_t used = 0;

    for (; position < COUNT_OF(dots) + COUNT_OF(files); position++) {
        bool is_dot = position < COUNT_OF(dots);
        size_t file = position - COUNT_OF(dots);
        const char *name = is_dot ? dots[position] : files[file].name;
        struct fuse_entry_param entry = {.attr =
                                             describe(is_dot ? FOLDER_ID : FIRST_FILE_ID + file)};
        off_t next = (off_t)position + 1;
        size_t added =
            with_attributes
                ? fuse_add_direntry_plus(request, bytes + used, room - used, name, &entry, next)
                : fuse_add_direntry(request, bytes + used, room - used, name, &entry.attr, next);
        if (added > room - used)
            break;
        used += added;
    }
    fuse_reply_buf(request, bytes, used);
}

static struct fact *take_snapshot(struct fs *fs, enum stats_format format)
{
    char *text = NULL;
    size_t size = 0;
    FILE *stream = open_memstream(&text, &size);
    if (!stream)
        return NULL;
    stats_print(fs, format, stream);
    bool failed = ferror(stream);
    failed |= fclose(stream) != 0 || !text;
    struct fact *snapshot = failed ? NULL : fact_create(FACT_TEXT, "", size, 0);
    if (snapshot)
        memcpy(snapshot->data, text, size);
    free(text);
    return snapshot;
}

void control_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct fs *fs = fs_of(request);
    if ((info->flags & O_ACCMODE) != O_RDONLY) {
        fuse_reply_err(request, EACCES);
        return;
    }
    struct fact *snapshot = take_snapshot(fs, files[id - FIRST_FILE_ID].format);
    tree_lock(&fs->tree);
    struct handle *handle = snapshot ? handle_create(fs, NULL, info->flags) : NULL;
    if (handle) {
        handle->snapshot = snapshot;
        info->fh = handle->id;
    }
    tree_unlock(&fs->tree);
    if (!handle) {
        fact_put(snapshot);
        fuse_reply_err(request, ENOMEM);
        return;
    }
    info->direct_io = true; /* so that the size of 0 does not matter */
    if (fuse_reply_open(request, info) < 0)
        handle_close(handle);
}

void control_read(fuse_req_t request, const struct handle *handle, size_t size, uint64_t offset)
{
    tree_lock(&handle->fs->tree);
    const struct fact *snapshot = handle->snapshot;
    tree_unlock(&handle->fs->tree);
    offset = min_u64(offset, snapshot->size);
    fuse_reply_buf(request, snapshot->data + offset, min_u64(size, snapshot->size - offset));
}
