/*
 * The kernel's copy of one file's pages, and its idea of the file's size.
 *
 * Before it drops pages it waits for reads in flight and writes out dirty mapped pages, so a thread
 * that those depend on must never wait for a drop.
 */
#ifndef CREMAFS_KERNEL_PAGE_CACHE_H
#define CREMAFS_KERNEL_PAGE_CACHE_H

#include "kernel/kernel.h"

#define FILE_END UINT64_MAX

enum kernel_size {
    SIZE_KNOWN,
    SIZE_IN_DOUBT, /* the next check is to send it */
    SIZE_OWED,
    SIZE_BEING_SENT,
};

/* Guarded by the kernel's lock, except where it is atomic or constant. */
struct page_cache {
    struct kernel *kernel;
    struct node *node;
    struct file *file;
    atomic_bool has_pages;
    bool is_stale, has_job;
    _Atomic enum kernel_size size;
    _Atomic uint64_t given_bytes; /* since it was last dropped */
    uint32_t holds;
    uint16_t sendings, trimmings; /* drops under way: of stale pages, and by page_cache_trim */
    uint64_t sent_ns;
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
/*
 * Drops pages that are not out of date. It needs the kernel's lock, and releases it while it waits.
 * It does nothing while drops are paused.
 */
void page_cache_trim(struct page_cache *cache, uint64_t start, uint64_t end);
/* Whether the kernel may still have pages that are out of date. */
bool page_cache_is_stale(struct page_cache *cache);
bool page_cache_was_dropped_since(struct page_cache *cache, uint64_t time_ns);
/* Gives a pending drop, and size if wanted, a moment to finish. */
void page_cache_await(struct page_cache *cache, bool with_size);
/* Keeps background drops waiting until page_cache_resume. Returns whether one is under way. */
bool page_cache_pause(struct page_cache *cache);
void page_cache_resume(struct page_cache *cache);

/* Has the kernel fetch the size of an open file, in the background. */
void page_cache_send_size(struct page_cache *cache);
/* For a change that failed, and may have taken effect. The kernel assumes that it has not. */
void page_cache_doubt(struct page_cache *cache);

#endif
