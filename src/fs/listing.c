/* The layout is a count, that many records, then the names, each ended by a NUL. */
#include "fs/listing.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/control.h"
#include "fs/pin.h"
#include "fs/reply.h"

struct record {
    uint64_t inode;
    uint64_t name_offset : 56, type : 8;
};

struct layout {
    uint64_t count;
    struct record records[];
};

struct buffer {
    char *bytes;
    size_t size, capacity;
};

static int append(struct buffer *buffer, const void *bytes, size_t size)
{
    if (!buffer->bytes || buffer->size + size > buffer->capacity) {
        size_t capacity = 2 * buffer->capacity + size;
        char *grown = realloc(buffer->bytes, capacity);
        if (!grown)
            return -ENOMEM;
        buffer->bytes = grown;
        buffer->capacity = capacity;
    }
    memcpy(buffer->bytes + buffer->size, bytes, size);
    buffer->size += size;
    return 0;
}

static int collect(int fd, uint64_t directory_id, dev_t device, struct buffer *records,
                   struct buffer *names)
{
    _Alignas(struct dirent64) char batch[32 * KIB];
    int size;

    while ((size = or_errno(getdents64(fd, batch, sizeof(batch)))) > 0) {
        for (int at = 0; at < size;) {
            const struct dirent64 *found = (const struct dirent64 *)(batch + at);
            const char *name = batch + at + offsetof(struct dirent64, d_name);
            struct record record = {shown_inode(device, found->d_ino), names->size, found->d_type};
            at += found->d_reclen;
            if (is_control_name(directory_id, name))
                continue;
            if (append(records, &record, sizeof(record)) < 0 ||
                append(names, name, strlen(name) + 1) < 0)
                return -ENOMEM;
        }
    }
    return size;
}

static struct fact *pack(const struct buffer *records, const struct buffer *names,
                         uint64_t asked_ns)
{
    struct fact *fact = fact_create(FACT_LISTING, "",
                                    sizeof(struct layout) + records->size + names->size, asked_ns);
    if (!fact)
        return NULL;
    struct layout *layout = (struct layout *)fact->data;
    layout->count = records->size / sizeof(struct record);
    if (layout->count > 0) {
        memcpy(layout->records, records->bytes, records->size);
        memcpy(&layout->records[layout->count], names->bytes, names->size);
    }
    return fact;
}

int listing_load(struct fs *fs, struct node *directory, struct fact **listing)
{
    struct buffer records = {0};
    struct buffer names = {0};
    uint64_t asked_ns = clock_now_ns();
    struct pin pin;

    int error = pin_node(fs, directory, &pin, NULL);
    if (error)
        return error;
    int fd = fd_reopen(pin.fd, O_RDONLY | O_DIRECTORY);
    pin_release(&pin);
    if (fd < 0)
        return fd;
    tree_lock(&fs->tree);
    dev_t device = directory->status.stat.st_dev;
    tree_unlock(&fs->tree);

    error = collect(fd, directory->id, device, &records, &names);
    close(fd);
    if (!error && !(*listing = pack(&records, &names, asked_ns)))
        error = -ENOMEM;
    free(records.bytes);
    free(names.bytes);
    if (!error)
        fact_remember(fs, directory, *listing);
    return error;
}

uint64_t listing_count(const struct fact *listing)
{
    return ((const struct layout *)listing->data)->count;
}

bool listing_get(const struct fact *listing, uint64_t position, struct listed *listed)
{
    const struct layout *layout = (const struct layout *)listing->data;
    if (position >= layout->count)
        return false;
    const struct record *record = &layout->records[position];
    *listed = (struct listed){
        .inode = record->inode,
        .type = DTTOIF(record->type),
        .name = (const char *)&layout->records[layout->count] + record->name_offset,
    };
    return true;
}
