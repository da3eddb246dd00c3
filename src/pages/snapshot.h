/*
 * References to every page of a small file, as it was at one moment. Pages never change, so a
 * reader that has no descriptor can go on in these whatever becomes of the file or the cache.
 */
#ifndef CREMAFS_PAGES_SNAPSHOT_H
#define CREMAFS_PAGES_SNAPSHOT_H

#include "pages/pages.h"

#define MAX_SNAPSHOT_BYTES (4 * MIB)

struct page;
struct snapshot;

/* Returns NULL unless the file is wholly cached, small enough, and there is room. */
struct snapshot *snapshot_take(struct file *file);
/* Of pages that another daemon had. Takes over the references. Returns NULL without memory. */
struct snapshot *snapshot_restore(struct store *store, uint64_t size, struct page *const *pages);
/* Both accept NULL. */
struct snapshot *snapshot_get(struct snapshot *snapshot);
void snapshot_put(struct snapshot *snapshot);

uint64_t snapshot_size(const struct snapshot *snapshot);
/* The bytes from an offset inside the file to the end of its page, or of the file. */
struct iovec snapshot_at(const struct snapshot *snapshot, uint64_t offset);
/* Returns the number of bytes. */
size_t snapshot_read(const struct snapshot *snapshot, char *buffer, size_t size, uint64_t offset);

#endif
