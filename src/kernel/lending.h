/*
 * kernel_cache=auto: lends hot files to the kernel's page cache, one whole file at a time.
 *
 * While the budget has room to spare, a loan is a second copy, so it costs nothing if the kernel
 * drops it. Otherwise it is a move (see pages/move.h), and ending it recalls the pages.
 *
 * The kernel's hits never reach us, so the policy would take a lent file for a cold one. Two things
 * prevent that. Each open counts as a pass, which is credited once other files compete for room.
 * And while a loan is held open in a full cache, the kernel's copy is dropped now and then, so that
 * the pages which are really in use are asked of us again.
 */
#ifndef CREMAFS_KERNEL_LENDING_H
#define CREMAFS_KERNEL_LENDING_H

#include "kernel/page_cache.h"

struct lender lending_hooks(struct kernel *kernel);

/* Whether a new read-only handle has a loan. If so, call lending_close at its end. */
bool lending_open(struct page_cache *cache);
void lending_close(struct page_cache *cache);
/* After a file's last close. */
void lending_drop_unlent(struct page_cache *cache);
/* Ask it just before a reply to the kernel's cache, and give the answer to read_hand_over. */
bool lending_may_move(struct page_cache *cache);
/* For a kernel copy that is gone, or going. A loan that is held open stays. */
void lending_end(struct page_cache *cache);
/* Brings the moved pages back, in the background. */
void lending_recall(struct page_cache *cache);
/* For a range that the kernel has turned out to lack, and that may have been moved. */
void lending_note_loss(struct page_cache *cache, uint64_t offset, size_t size);
/* Recalls moves that have been idle for long, since the kernel reclaims such pages first. */
void lending_tick(struct kernel *kernel, uint64_t now_ns);
/* Takes back the idle loan of a small file while metadata is short. */
void lending_save_metadata(struct page_cache *cache);
/* Keeps the copy of an open file within its loan, should the file have grown. */
void lending_review(struct page_cache *cache);

/* A loan as it passes to another daemon. */
struct loan_state {
    bool exists, is_move;
    unsigned unseen_passes;
    uint64_t closed_ns;
};

struct loan_state lending_state(struct page_cache *cache);
/* The loan is idle at first. Returns false without memory. */
bool lending_restore(struct page_cache *cache, struct loan_state state);
/* For each restored handle that had it. */
void lending_restore_holder(struct page_cache *cache);

/* For tests. Whether only its background job is left of the loan. */
bool lending_is_ending(const struct page_cache *cache);

#endif
