/*
 * A fill loads a run of new pages, from the tiers or else in one backing read. Any number of reads
 * may wait for it.
 *
 * Pages that were read ahead stay "staged" in their finished fill until a read asks for them. So
 * they evict nothing, earn no frequency and cannot lose at admission before their first use.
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
/* Neither cached nor on its way. */
bool page_is_absent(struct file *file, uint64_t index);
/* Makes `read` wait for the fill, unless that is done. `is_own`: the read started it. */
int fill_await(struct fill *fill, struct read *read, bool is_own);
/* Returns a reference to one page. Call fill_tidy after the last. */
struct page *fill_take(struct fill *fill, uint64_t index);
/* Lets a small file's pages that were read enter the cache, without waiting for the rest. */
void fill_release_held(struct fill *fill);
/* Counts its pages as prefetched, not as read ahead. */
void fill_mark_prefetched(struct fill *fill);
/* Releases a small file that has been read whole, and frees a fill that is done and empty. */
void fill_tidy(struct fill *fill);
/* Keeps a fill's pages from the cache and from new reads. May free it. */
void fill_supersede(struct fill *fill, uint64_t first_page, uint64_t end_page);
void fills_supersede(struct file *file, uint64_t first_page, uint64_t end_page);
void fills_supersede_racy(struct file *file);

#endif
