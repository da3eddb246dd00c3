/* Answers a read from memory before libfuse sees it, which saves an allocation and two locks. */
#include <linux/fuse.h>

#include "fs/handle.h"
#include "fs/reading.h"

struct read_request {
    struct fuse_in_header header;
    struct fuse_read_in read;
};

static void send_pages(int device_fd, uint64_t unique, const struct read *read)
{
    struct fuse_out_header header = {.len = sizeof(header) + read->length, .unique = unique};
    struct iovec parts[1 + MAX_REQUEST_PAGES];

    parts[0] = (struct iovec){.iov_base = &header, .iov_len = sizeof(header)};
    /* It fails only if nobody waits for it any more. */
    ssize_t written __attribute__((unused)) =
        writev(device_fd, parts, 1 + read_parts(read, parts + 1));
}

bool fs_answer_hit(struct fs *fs, const void *request, size_t size, int device_fd)
{
    const struct read_request *asked = request;
    if (size < sizeof(*asked) || asked->header.opcode != FUSE_READ ||
        asked->read.size > MAX_REQUEST_BYTES)
        return false;
    struct fuse_file_info info = {.fh = asked->read.fh, .lock_owner = asked->read.lock_owner};
    struct handle *handle = handle_get(fs, &info);
    struct read read;

    /* A file that has shrunk may need more than a plain reply. */
    bool is_hit = handle && handle->node && !file_has_shrunk(handle->node->contents->file) &&
                  reading_begin(&read, handle, &info, asked->read.offset, asked->read.size) &&
                  read_lookup(&read);
    if (is_hit) {
        reading_note_reply(handle->node->contents, &read, fills_kernel_cache(&info));
        send_pages(device_fd, asked->header.unique, &read);
        read_release(&read);
    }
    handle_put(handle);
    return is_hit;
}
