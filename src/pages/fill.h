/*
 * A fill loads a run of new pages, from the tiers or else in one backing read. Any number of reads
 * may wait for it.
 *
 * Pages that were read ahead stay "staged" in their finished fill until a read asks for them. So
 * they evict nothing, earn no frequency and cannot lose at admission before their first use.
 *
 * Everything here needs the file's lock.
 */
#ifndef CREMAFS_PAGES_FILL_H
#define CREMAFS_PAGES_FILL_H

#include "pages/file.h"

struct waiter;

struct fill {
    struct list link;        /* in the file */
    struct list staged_link; /* in the read-ahead pool, guarded by its lock */
    struct file *file;
    uint64_t first_page;
    unsigned page_count, held_pages;
    unsigned missing_first, missing_end; /* the slots that the backing has to fill */
    bool is_done, is_doubtful;
    bool is_favoured; /* its pages skip admission */
    uint64_t started_ns;
    _Atomic uint64_t wanted_ns; /* when a reader was last heading this way; 0 if none is */
    struct waiter *waiters;
    uint64_t length;
    struct transfer transfer;
    struct page *pages[]; /* NULL once taken out */
};

/* Starts a fill of pages inside the file's size. Returns NULL without memory. */
struct fill *fill_start(struct file *file, struct descriptor *source, uint64_t first_page,
                        unsigned page_count, enum page_fate fate);
/* A fill from which a new read may take this page, or NULL. */
struct fill *fill_find(struct file *file, uint64_t index);
bool fill_offers(const struct fill *fill, uint64_t index);
/* Makes `read` wait for the fill, unless that is done. `is_own`: the read started it. */
int fill_await(struct fill *fill, struct read *read, bool is_own);
/* Returns a reference to one page. Call fill_tidy after the last. */
struct page *fill_take(struct fill *fill, uint64_t index);
/* Frees the fill if it is done and holds no page. */
void fill_tidy(struct fill *fill);
/* Keeps a fill's pages from the cache and from new reads. May free it. */
void fill_overtake(struct fill *fill, uint64_t first_page, uint64_t end_page);
void fills_overtake(struct file *file, uint64_t first_page, uint64_t end_page);
void fills_overtake_doubtful(struct file *file);

#endif
