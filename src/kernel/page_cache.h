/*
 * The kernel's copy of one file's pages, and its idea of the file's size.
 *
 * Before it drops pages it waits for reads in flight and writes out dirty mapped pages, so a thread
 * that those depend on must never wait for a drop.
 *
 * It pads a short reply with zeros, which show if its size is too large. So it hears of a larger
 * size only after the drop of the old pages. For a smaller one, see short_reply.h.
 */
#ifndef CREMAFS_KERNEL_PAGE_CACHE_H
#define CREMAFS_KERNEL_PAGE_CACHE_H

#include "kernel/kernel.h"

#define FILE_END UINT64_MAX

enum kernel_size {
    SIZE_KNOWN,
    SIZE_IN_DOUBT, /* the next check is to send it */
    SIZE_TO_SEND,
    SIZE_BEING_SENT,
};

/* Guarded by the kernel's lock, except where it is atomic or constant. */
struct page_cache {
    struct kernel *kernel;
    struct node *node;
    struct file *file;
    atomic_bool has_pages;
    atomic_bool may_be_dirty;       /* it has been open for reading and writing */
    atomic_bool has_lost_writeback; /* since the daemon was told to stop */
    _Atomic enum kernel_size size;
    _Atomic uint64_t given_bytes;   /* since it was last dropped */
    uint16_t checks, short_replies; /* under way; the job waits for the first */
    uint16_t stale_drops,
        sample_drops; /* drops under way: of stale pages, and by page_cache_trim */
    /* In a word without atomics, since the compiler tests several of them with one load. */
    bool is_stale, is_being_emptied, has_job;
    uint64_t dropped_ns;
    uint64_t safe_size; /* that may show once the job has emptied it */
    struct list writes; /* see writeback.h */
    atomic_uint write_count;
    struct job job;
    struct loan *loan;               /* or NULL: see lending.h */
    _Atomic(struct sample *) sample; /* or NULL: see sampling.h */
};

/* In the background. Nothing is sent for a file of which the kernel has no pages. */
void page_cache_drop(struct page_cache *cache);
/* The same, for a caller that has the kernel's lock. */
void page_cache_mark_stale(struct page_cache *cache);
/* Waits, so it is not for the pool of ordinary calls. */
void page_cache_drop_now(struct page_cache *cache, uint64_t start, uint64_t end);
/* Drops pages that are not out of date. It needs the kernel's lock, and releases it meanwhile. */
void page_cache_trim(struct page_cache *cache, uint64_t start, uint64_t end);
/* Whether the kernel may still have pages that are out of date. */
bool page_cache_is_stale(struct page_cache *cache);
bool page_cache_was_dropped_since(struct page_cache *cache, uint64_t time_ns);

/*
 * These two bracket the judging of a stat, with the tree's lock. The kernel is told of no size
 * above `old_size` until the pages that have been dropped are gone from it.
 */
void page_cache_begin_check(struct page_cache *cache, uint64_t old_size, uint64_t new_size);
void page_cache_end_check(struct page_cache *cache, bool has_dropped, bool has_new_size);
/* Shows no size above this one until the next drop has ended. Needs the tree's lock and the
 * kernel's. */
void page_cache_hide_growth(struct page_cache *cache, uint64_t size);
/* Before a reply with the size: gives a drop that hides it a moment, or also the sending of it. */
void page_cache_await(struct page_cache *cache, bool with_size);
/* For a change that failed, and may have taken effect. The kernel assumes that it has not. */
void page_cache_doubt(struct page_cache *cache);

#endif
