/*
 * Keeps a write and a shared mapping from undoing each other.
 *
 * The kernel writes a mapping back by whole pages, and a write on a direct handle goes past its
 * cache. So a page that it read before the write has the old bytes until we have dropped it, which
 * writes it back if it is dirty. For that time the write is tracked, and its bytes are laid over
 * any writeback of such a page. A store to those same bytes raced with the write, and loses.
 */
#ifndef CREMAFS_KERNEL_WRITEBACK_H
#define CREMAFS_KERNEL_WRITEBACK_H

#include "kernel/page_cache.h"

/* A write or a writeback. The fields after `data` are guarded by the kernel's lock. */
struct tracked_write {
    uint64_t offset;
    size_t size;
    char *data; /* NULL for a hole, which may have any size */
    bool is_writeback;

    enum {
        WRITE_QUEUED,
        WRITE_STARTED,
        WRITE_PATCHED, /* of a writeback */
        WRITE_STORED
    } stage;
    struct list link;
    bool kernel_has_it[MAX_REQUEST_PAGES]; /* for each of its pages */
};

/* On the request thread, which never waits here. */
void writeback_track(struct page_cache *cache, struct tracked_write *write, bool is_in_kernel);
/* Waits for the earlier ones of the other kind that overlap it, and patches a writeback's data. */
void writeback_take_turn(struct page_cache *cache, struct tracked_write *write);
/* With where it landed, and how much of it did. */
void writeback_note_stored(struct page_cache *cache, struct tracked_write *write, uint64_t offset,
                           size_t size);
/* Just before each reply to the kernel's cache. */
void writeback_note_read(struct page_cache *cache, uint64_t offset, const struct iovec *parts,
                         int part_count);
/* Whether the kernel may have a page without the write's bytes. */
bool writeback_may_undo(struct page_cache *cache, const struct tracked_write *write);
/* After the drop of a write's pages: waits for the writebacks that the kernel sent before it. */
void writeback_await_earlier(struct page_cache *cache, const struct tracked_write *write);
void writeback_untrack(struct page_cache *cache, struct tracked_write *write);
/* Whether the kernel is waiting for a mapping to be written. */
bool writeback_is_under_way(struct page_cache *cache);

#endif
