/* What a read does both on the short way of hit.c and on the full one of op_read.c. */
#ifndef CREMAFS_FS_READING_H
#define CREMAFS_FS_READING_H

#include "fs/check.h"
#include "fs/contents.h"
#include "fs/handle.h"

/* Only reads into the kernel's page cache have no owner. That is how a mapping shows. */
static inline bool fills_kernel_cache(const struct fuse_file_info *info)
{
    return !info->lock_owner;
}

static inline enum freshness page_freshness(const struct contents *contents)
{
    const struct fs *fs = contents->fs;
    return freshness_within(fs, file_checked_ns(contents->file),
                            open_file_validity(fs, contents->node));
}

/* Prepares `read`. Returns whether the file's pages may be used without a check. */
static inline bool reading_begin(struct read *read, struct handle *handle,
                                 const struct fuse_file_info *info, uint64_t offset, size_t size)
{
    struct contents *contents = handle->node->contents;
    if (fills_kernel_cache(info) && !contents->kernel.has_pages)
        contents->kernel.has_pages = true;
    read_init(read, contents->file, &handle->streams, offset, size);
    enum freshness age = page_freshness(contents);
    if (age == AGEING) {
        tree_lock(&handle->fs->tree);
        node_refresh(handle->fs, handle->node);
        tree_unlock(&handle->fs->tree);
    }
    return age != EXPIRED;
}

static inline void reading_note_reply(struct contents *contents, const struct read *read,
                                      bool for_kernel_cache)
{
    if (for_kernel_cache)
        contents->kernel.given_bytes += read->length;
}

#endif
