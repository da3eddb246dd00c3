/*
 * Divides `size` between the cache, pinned pages and the loans, which pay for second copies kept
 * elsewhere.
 *
 * A loan is made only from unused room, and the cache's maximum is lowered only once that room is
 * needed and the loan cannot be taken back. So lending alone never disturbs the policy.
 */
#ifndef CREMAFS_PAGES_BUDGET_H
#define CREMAFS_PAGES_BUDGET_H

#include "pages/pages.h"

struct budget {
    _Atomic uint64_t capacity_pages, resident_pages, lent_pages;
    _Atomic uint64_t reserved_pages, pinned_pages; /* the slots, and those that hold a page */
    _Atomic uint64_t rival_pages; /* uses of files without a loan, since the last turnover */
    pthread_mutex_t resize_lock;  /* comes before the cache's locks */
    _Atomic uint64_t cache_pages; /* the cache's maximum; changed under resize_lock */
};

void budget_init(struct budget *budget, uint64_t capacity_pages);
/* Needs the file's lock. */
void budget_note_use(struct file *file, unsigned page_count);
/* Lets the cache grow into room that has come free. The file's lock may be held. */
void budget_widen_cache(struct store *store);
/* For a pin. */
bool budget_reserve(struct budget *budget, uint64_t pages);
/* Only from unused room, which must hold `further_pages` as well. */
bool budget_lend(struct store *store, uint64_t pages, uint64_t further_pages);
/* Goes no lower than what is committed, and evicts before it returns. Gives whether it changed. */
bool budget_resize(struct store *store, uint64_t capacity_pages);
uint64_t budget_unused_pages(const struct budget *budget);
/* Call it, with no lock, before pages arrive. Those in transit are counted already. */
void budget_make_room(struct store *store, uint64_t further_pages);

#endif
