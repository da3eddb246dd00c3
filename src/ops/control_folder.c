/* The .crema folder. Each open of a file in it takes one snapshot of the stats. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "kernel/reply.h"
#include "ops/call.h"

#define LEASE_SECONDS 3600.0
/* Far from the numbers that filesystems give out. */
#define FIRST_INODE (UINT64_MAX - 0xffff)

static const struct {
    const char *name;
    enum stats_format format;
} files[CONTROL_FILE_COUNT] = {
    {"stats", STATS_TEXT}, {"stats.json", STATS_JSON}, {"metrics", STATS_METRICS}};

static struct stat describe(fuse_ino_t id)
{
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    return (struct stat){
        .st_ino = FIRST_INODE + id,
        .st_mode = id < CONTROL_FILE_ID ? S_IFDIR | 0555 : S_IFREG | 0444,
        .st_nlink = id < CONTROL_FILE_ID ? 2 : 1,
        .st_uid = getuid(),
        .st_gid = getgid(),
        .st_atim = now,
        .st_mtim = now,
        .st_ctim = now,
    };
}

void control_lookup(fuse_req_t request, fuse_ino_t parent_id, const char *name)
{
    fuse_ino_t id = parent_id == FUSE_ROOT_ID ? CONTROL_FOLDER_ID : 0;
    for (size_t i = 0; i < COUNT_OF(files) && !id; i++)
        if (strcmp(name, files[i].name) == 0)
            id = CONTROL_FILE_ID + i;
    struct fuse_entry_param entry = {
        .ino = id,
        .attr = describe(id),
        .attr_timeout = LEASE_SECONDS,
        .entry_timeout = LEASE_SECONDS,
    };
    fuse_reply_entry(request, &entry);
}

void control_getattr(fuse_req_t request, fuse_ino_t id, bool is_statx)
{
    reply_status(request, &(struct description){describe(id), .lease_seconds = LEASE_SECONDS},
                 is_statx);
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
        struct fuse_entry_param entry = {
            .attr = describe(is_dot ? CONTROL_FOLDER_ID : CONTROL_FILE_ID + file)};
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

static struct attribute *take_snapshot(struct control *control, enum stats_format format)
{
    char *text = NULL;
    size_t size = 0;
    FILE *stream = open_memstream(&text, &size);
    if (!stream)
        return NULL;
    stats_print(control, format, stream);
    bool failed = ferror(stream);
    failed |= fclose(stream) != 0 || !text;
    struct attribute *snapshot = failed ? NULL : attribute_create(ATTRIBUTE_TEXT, "", size, 0);
    if (snapshot)
        memcpy(snapshot->data, text, size);
    free(text);
    return snapshot;
}

void control_open(fuse_req_t request, fuse_ino_t id, struct fuse_file_info *info)
{
    struct ops *ops = ops_of(request);
    if (info->flags & (O_ACCMODE | O_TRUNC)) {
        fuse_reply_err(request, EACCES);
        return;
    }
    struct attribute *snapshot = take_snapshot(ops->control, files[id - CONTROL_FILE_ID].format);
    tree_lock(ops->tree);
    struct handle *handle = snapshot ? handle_create(ops->files, NULL, info->flags,
                                                     &(struct caller){0}, (struct opened){0})
                                     : NULL;
    tree_unlock(ops->tree);
    if (!handle) {
        attribute_put(snapshot);
        fuse_reply_err(request, ENOMEM);
        return;
    }
    info->fh = handle->id;
    attribute_put(handle_text(handle, snapshot));
    info->direct_io = true; /* so that the size of 0 does not matter */
    if (fuse_reply_open(request, info) < 0)
        handle_close(handle);
}

void control_read(fuse_req_t request, struct handle *handle, size_t size, uint64_t offset)
{
    struct attribute *text = handle_text(handle, NULL);
    if (!text) { /* it was opened before the daemon died */
        fuse_reply_err(request, EIO);
        return;
    }
    offset = min_u64(offset, text->size);
    fuse_reply_buf(request, text->data + offset, min_u64(size, text->size - offset));
    attribute_put(text);
}
