/*
 * A fill loads a run of new pages, from the tiers or else in one backing read. Any number of reads
 * may wait for it.
 *
 * Pages that were read ahead stay "staged" in their finished fill until a read asks for them. So
 * they evict nothing, earn no frequency and cannot lose at admission before their first use. Those
 * that were read are "held" until the rest are, and then enter the cache as one run.
 */
#ifndef CREMAFS_PAGES_FILL_H
#define CREMAFS_PAGES_FILL_H

#include "pages/state.h"

/*
 * Starts a fill of pages inside the file's size. Those past the first `wanted_count` are
 * speculative. Returns NULL without memory.
 */
struct fill *fill_start(struct file *file, struct descriptor *source, uint64_t first_page,
                        unsigned page_count, unsigned wanted_count);
/* A fill from which a new read may take this page, or NULL. */
struct fill *fill_find(struct file *file, uint64_t index);
bool fill_offers(const struct fill *fill, uint64_t index);
/* A finished fill of a small file that has this page, or NULL. */
struct fill *fill_find_staged(struct file *file, uint64_t index);
/* A page that has been read, and has not entered the cache yet; or NULL. */
struct page *fill_find_held(struct file *file, uint64_t index);
/* Neither cached nor on its way. */
bool page_is_absent(struct file *file, uint64_t index);
/* How many are absent from `first_page` on, up to the most that one fill takes. */
unsigned pages_absent(struct file *file, uint64_t first_page, uint64_t end_page);
/* Makes `read` wait for the fill, unless that is done. `is_own`: the read started it. */
int fill_await(struct fill *fill, struct read *read, bool is_own);
/* Returns a reference to one page. Call fill_tidy after the last. */
struct page *fill_take(struct fill *fill, uint64_t index);
/* Lets the pages that were read enter the cache, without waiting for the rest. */
void fill_release_held(struct fill *fill);
/* Counts its pages as prefetched, not as read ahead. A file's first fill stands for the file. */
void fill_mark_prefetched(struct fill *fill, bool is_first);
/* Releases the pages of a fill that has been read whole, and frees one that is done and empty. */
void fill_tidy(struct fill *fill);
/* Frees a guess that has not been sent yet. Returns false for any other fill. */
bool fill_withdraw(struct fill *fill);
/* Keeps a fill's pages from the cache and from new reads. May free it. */
void fill_supersede(struct fill *fill, uint64_t first_page, uint64_t end_page);
void fills_supersede(struct file *file, uint64_t first_page, uint64_t end_page);
void fills_supersede_racy(struct file *file);

#endif
