/*
 * Divides `size` between the cache, pinned pages and the metadata of cached files.
 *
 * Loans, which stand for the kernel's second copy of a file, never take room from those. They fit
 * in what is unused, or else in the memory that the machine has to spare.
 */
#ifndef CREMAFS_PAGES_BUDGET_H
#define CREMAFS_PAGES_BUDGET_H

#include "pages/state.h"

void budget_init(struct budget *budget, uint64_t capacity_pages);
/* Whether all pages that are on their way fit without an eviction. */
bool budget_keeps_all_arrivals(const struct store *store);
void budget_note_use(struct file *file, unsigned page_count);
/* Lets the cache grow into room that has come free. The file's lock may be held. */
void budget_widen_cache(struct store *store);
/* For a pin. */
bool budget_reserve(struct budget *budget, uint64_t pages);
/* Unused room counts only if it holds `further_pages` as well. */
bool budget_lend(struct store *store, uint64_t pages, uint64_t further_pages);
/* Goes no lower than what is pinned, and evicts before it returns. Gives whether it changed. */
bool budget_resize(struct store *store, uint64_t capacity_pages);
uint64_t budget_unused_pages(const struct budget *budget);
/* What the arena may hold at most while it keeps to the budget. */
uint64_t budget_arena_frames(const struct store *store);
/* The same while nothing is being loaded. */
uint64_t budget_idle_arena_frames(const struct store *store);
/* What the read-ahead pool may hold just now. */
uint64_t readahead_limit_pages(const struct store *store);
/* What counts against that. Stalled fills do not, so the pool can reach twice its limit. */
uint64_t readahead_live_pages(const struct store *store);
/* Call it, with no lock, before pages arrive. Those in transit are counted already. */
void budget_make_room(struct store *store, uint64_t further_pages);

#endif
