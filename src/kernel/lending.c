#include "kernel/lending.h"

#include <stdlib.h>

#include "pages/file_loan.h"

/* An open handle cannot be made to bypass the kernel's cache, which so fills again after a drop. */
#define UNCOVERED_COPY_NS SECOND_NS

enum {
    /* Each costs a look-up of every page, and eight put a page above nearly any rival. */
    MOST_CREDITED_PASSES = 8
};

/* Its node stays alive, since an idle loan ends when the kernel forgets the node. */
struct loan {
    struct list link; /* among the kernel's held or idle loans */
    struct page_cache *cache;
    unsigned holders;
    unsigned credited_passes; /* since rivals last showed */
};

struct credit {
    struct job job;
    struct page_cache *cache;
};

#define LOAN_BYTES (sizeof(struct loan) + ALLOCATION_OVERHEAD_BYTES)

static struct loan *loan_at(struct list *link)
{
    return container_of(link, struct loan, link);
}

static void run_credit(struct job *job)
{
    struct credit *credit = container_of(job, struct credit, job);
    file_credit_pass(credit->cache->file);
    node_put(credit->cache->kernel->tree, credit->cache->node);
    free(credit);
}

static void credit_pass(struct loan *loan)
{
    struct page_cache *cache = loan->cache;
    struct pools *pools = cache->kernel->pools;
    struct credit *credit;

    if (loan->credited_passes == MOST_CREDITED_PASSES || pools->is_stopping)
        return;
    loan->credited_passes++;
    if (file_size(cache->file) <= SMALL_FILE_BYTES) { /* quicker than waking a thread */
        file_credit_pass(cache->file);
    } else if ((credit = malloc(sizeof(*credit)))) {
        credit->cache = cache;
        node_get(cache->node);
        workers_submit(pools->jobs, &credit->job, run_credit);
    }
}

static void end_if_idle(struct loan *loan)
{
    if (!loan || loan->holders > 0)
        return;
    struct page_cache *cache = loan->cache;
    assert_held(&cache->kernel->lock);
    file_repay(cache->file);
    list_remove(&loan->link);
    cache->loan = NULL;
    cache->kernel->tree->other_bytes -= LOAN_BYTES;
    free(loan);
}

static void take_back(struct loan *loan)
{
    page_cache_mark_stale(loan->cache);
    file_repay(loan->cache->file);
    end_if_idle(loan);
}

static struct loan *create_loan(struct page_cache *cache)
{
    struct loan *loan = calloc(1, sizeof(*loan));
    if (!loan)
        return NULL;
    loan->cache = cache;
    list_append(&cache->kernel->idle_loans, &loan->link);
    cache->kernel->tree->other_bytes += LOAN_BYTES;
    return cache->loan = loan;
}

static void hold(struct loan *loan)
{
    loan->holders++;
    list_move_to_end(&loan->cache->kernel->held_loans, &loan->link);
}

static bool costs_too_much_metadata(const struct page_cache *cache)
{
    return cache->kernel->is_metadata_short && file_size(cache->file) <= SMALL_FILE_BYTES;
}

bool lending_open(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    bool is_lent = !file_must_see_reads(cache->file) && !costs_too_much_metadata(cache) &&
                   file_borrow(cache->file);
    if (is_lent && cache->loan) /* the first pass fills the kernel's copy, so we see that one */
        credit_pass(cache->loan);
    else if (is_lent && !(is_lent = create_loan(cache)))
        file_repay(cache->file);
    if (is_lent)
        hold(cache->loan);
    else if (cache->loan && cache->loan->holders == 0)
        take_back(cache->loan);
    lock_release(&cache->kernel->lock);
    return is_lent;
}

void lending_close(struct page_cache *cache)
{
    struct kernel *kernel = cache->kernel;

    assert_held(&kernel->tree->lock);
    lock_take(&kernel->lock);
    struct loan *loan = cache->loan;
    if (--loan->holders == 0) {
        list_move_to_end(&kernel->idle_loans, &loan->link);
        /* Without look-ups the caller was killed in its open, and no FORGET will end the loan. */
        if (cache->node->lookups == 0 || !file_borrow(cache->file))
            take_back(loan);
    }
    lock_release(&kernel->lock);
}

void lending_drop_unlent(struct page_cache *cache)
{
    if (!cache->kernel->closed_files_need_loans)
        return;
    lock_take(&cache->kernel->lock);
    if (cache->loan && !file_borrow(cache->file))
        take_back(cache->loan);
    else if (!cache->loan && cache->given_bytes > 0)
        page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}

void lending_end(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    end_if_idle(cache->loan);
    lock_release(&cache->kernel->lock);
}

void lending_save_metadata(struct page_cache *cache)
{
    assert_held(&cache->kernel->lock);
    if (cache->loan && cache->loan->holders == 0 && costs_too_much_metadata(cache))
        take_back(cache->loan);
}

void lending_review(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    if (cache->loan && !file_borrow(cache->file) &&
        cache->given_bytes > file_holdings(cache->file).lent_bytes &&
        clock_now_ns() >= cache->dropped_ns + UNCOVERED_COPY_NS)
        page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}

static void take_back_excess(struct kernel *kernel, struct list *loans)
{
    list_for_each (link, loans) { // NOLINT(clang-analyzer-unix.Malloc): an ended loan is unlinked
        if (store_loans_fit(kernel->store))
            break;
        take_back(loan_at(link));
    }
}

static void show_uses_to_policy(struct kernel *kernel)
{
    list_for_each (link, &kernel->held_loans) {
        loan_at(link)->credited_passes = 0;
        if (loan_at(link)->cache->given_bytes > 0)
            page_cache_mark_stale(loan_at(link)->cache);
    }
    list_for_each (link, &kernel->idle_loans) {
        struct loan *loan = loan_at(link);
        loan->credited_passes = 0;
        if (!file_borrow(loan->cache->file))
            take_back(loan);
    }
}

void lending_balance(struct kernel *kernel)
{
    bool has_rivals = store_report_rivals(kernel->store);
    if (!has_rivals && store_loans_fit(kernel->store))
        return;
    lock_take(&kernel->lock);
    if (has_rivals)
        show_uses_to_policy(kernel);
    take_back_excess(kernel, &kernel->idle_loans);
    take_back_excess(kernel, &kernel->held_loans);
    lock_release(&kernel->lock);
}

bool lending_restore(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    struct loan *loan = create_loan(cache);
    lock_release(&cache->kernel->lock);
    return loan != NULL;
}

void lending_restore_holder(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    hold(cache->loan);
    lock_release(&cache->kernel->lock);
}
