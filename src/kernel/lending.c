#include "kernel/lending.h"

#include <stdlib.h>

#define LONGEST_IDLE_MOVE_NS (20 * SECOND_NS)

enum {
    /* Each costs a look-up of every page, and eight put a page above nearly any rival. */
    MOST_CREDITED_PASSES = 8,
    IDLE_RECALLS_PER_TICK = 256
};

/* Its node stays alive, since an idle loan ends when the kernel forgets the node. */
struct loan {
    struct list link; /* in one of the kernel's lists of loans */
    struct page_cache *cache;
    uint64_t closed_ns;
    unsigned holders, unseen_passes;
    unsigned prompt_credits; /* since the last turnover */
    bool is_move, has_job;
    bool wants_credit, wants_trim, wants_recall; /* of a move's job */
    struct job job;
};

#define LOAN_BYTES (sizeof(struct loan) + ALLOCATION_OVERHEAD_BYTES)

static struct loan *loan_at(struct list *link)
{
    return container_of(link, struct loan, link);
}

static void detach(struct loan *loan)
{
    struct page_cache *cache = loan->cache;
    assert_held(&cache->kernel->lock);
    list_remove(&loan->link);
    cache->loan = NULL;
    cache->kernel->tree->other_bytes -= LOAN_BYTES;
}

/* ---- Copies */

static void run_last_credit(struct job *job)
{
    struct loan *loan = container_of(job, struct loan, job);
    file_credit_passes(loan->cache->file, loan->unseen_passes);
    node_put(loan->cache->kernel->tree, loan->cache->node);
    free(loan);
}

static void end_copy(struct loan *loan)
{
    struct page_cache *cache = loan->cache;

    detach(loan);
    file_repay(cache->file);
    if (loan->unseen_passes == 0 || cache->kernel->pools->is_stopping) {
        free(loan);
        return;
    }
    node_get(cache->node);
    workers_submit(cache->kernel->pools->jobs, &loan->job, run_last_credit);
}

/* ---- Moves. The steps of the job release the kernel's lock while they work. */

static void credit(struct loan *loan)
{
    struct page_cache *cache = loan->cache;
    unsigned passes = loan->unseen_passes;

    loan->wants_credit = false;
    loan->unseen_passes = 0;
    lock_release(&cache->kernel->lock);
    file_credit_passes(cache->file, passes);
    lock_take(&cache->kernel->lock);
}

/* Strays that a pause keeps back go with the next ones, or with the loan. */
static void trim(struct loan *loan)
{
    struct page_cache *cache = loan->cache;

    loan->wants_trim = false;
    for (uint64_t start, end; cache->holds == 0 && file_next_strays(cache->file, &start, &end);)
        page_cache_trim(cache, start, end);
}

/* Trims as it goes, so that a large file is never in memory twice. */
static void recall(struct loan *loan)
{
    struct page_cache *cache = loan->cache;
    struct kernel *kernel = cache->kernel;

    for (bool has_more = true; has_more && !kernel->pools->is_stopping;) {
        lock_release(&kernel->lock);
        has_more = file_recall_some(cache->file);
        lock_take(&kernel->lock);
        trim(loan);
    }
    loan->wants_recall = false;
    if (kernel->pools->is_stopping)
        return;
    page_cache_mark_stale(cache);
    if (loan->holders > 0) {
        file_resume_moving(cache->file);
    } else {
        file_end_moving(cache->file);
        detach(loan);
    }
}

static void run_move_job(struct job *job)
{
    struct loan *loan = container_of(job, struct loan, job);
    struct page_cache *cache = loan->cache;

    lock_take(&cache->kernel->lock);
    while (cache->loan == loan && (loan->wants_credit || loan->wants_trim || loan->wants_recall)) {
        if (loan->wants_credit || (loan->wants_recall && loan->unseen_passes > 0))
            credit(loan);
        else if (loan->wants_recall)
            recall(loan);
        else
            trim(loan);
    }
    loan->has_job = false;
    bool has_ended = cache->loan != loan;
    lock_release(&cache->kernel->lock);
    if (has_ended)
        free(loan);
    node_put(cache->kernel->tree, cache->node);
}

static void order(struct loan *loan, bool *step)
{
    struct kernel *kernel = loan->cache->kernel;

    assert_held(&kernel->lock);
    *step = true;
    if (loan->has_job || kernel->pools->is_stopping)
        return;
    loan->has_job = true;
    node_get(loan->cache->node);
    workers_submit(kernel->pools->jobs, &loan->job, run_move_job);
}

/* ---- Either kind */

static void end_if_idle(struct loan *loan)
{
    if (!loan || loan->holders > 0)
        return;
    if (loan->is_move)
        order(loan, &loan->wants_recall);
    else
        end_copy(loan);
}

static void take_back(struct loan *loan)
{
    if (loan->is_move) {
        order(loan, &loan->wants_recall);
    } else {
        page_cache_mark_stale(loan->cache);
        end_if_idle(loan);
    }
}

static struct loan *attach(struct loan *loan, struct page_cache *cache)
{
    list_init(&loan->link);
    loan->cache = cache;
    cache->kernel->tree->other_bytes += LOAN_BYTES;
    return cache->loan = loan;
}

static void hold(struct loan *loan)
{
    loan->holders++;
    list_move_to_end(&loan->cache->kernel->held_loans, &loan->link);
}

static void make_idle(struct loan *loan)
{
    struct kernel *kernel = loan->cache->kernel;
    list_move_to_end(loan->is_move ? &kernel->idle_moves : &kernel->idle_copies, &loan->link);
}

static struct loan *start_loan(struct page_cache *cache)
{
    struct loan *loan = calloc(1, sizeof(*loan));
    if (!loan)
        return NULL;
    loan->is_move = !file_borrow(cache->file);
    if (loan->is_move && !file_borrow_by_moving(cache->file, loan)) {
        free(loan);
        return NULL;
    }
    if (loan->is_move && cache->given_bytes > 0) /* a move must know each page in the kernel */
        page_cache_mark_stale(cache);
    return attach(loan, cache);
}

static struct loan *renew_loan(struct loan *loan)
{
    struct file *file = loan->cache->file;

    if (loan->wants_recall)
        return NULL;
    if (loan->is_move ? !file_borrow_by_moving(file, loan) : !file_borrow(file)) {
        if (loan->is_move)
            end_if_idle(loan);
        return NULL;
    }
    /* The first pass fills the kernel's copy, so we see it. */
    loan->unseen_passes += loan->unseen_passes < MOST_CREDITED_PASSES;
    return loan;
}

/* A copy is credited before anything is evicted, but moved pages are always at stake. */
static void credit_promptly(struct loan *loan)
{
    if (!loan->is_move || loan->unseen_passes == 0 || loan->prompt_credits >= MOST_CREDITED_PASSES)
        return;
    loan->prompt_credits++;
    if (file_size(loan->cache->file) <= SMALL_FILE_BYTES) /* quicker than waking a thread */
        credit(loan);
    else
        order(loan, &loan->wants_credit);
}

static bool costs_too_much_metadata(const struct page_cache *cache)
{
    return cache->kernel->is_metadata_short && file_size(cache->file) <= SMALL_FILE_BYTES;
}

bool lending_open(struct page_cache *cache)
{
    struct loan *loan = NULL;

    lock_take(&cache->kernel->lock);
    if (!file_must_see_reads(cache->file) && !costs_too_much_metadata(cache))
        loan = cache->loan ? renew_loan(cache->loan) : start_loan(cache);
    if (loan) {
        hold(loan);
        credit_promptly(loan);
    }
    lock_release(&cache->kernel->lock);
    return loan != NULL;
}

void lending_close(struct page_cache *cache)
{
    struct kernel *kernel = cache->kernel;

    assert_held(&kernel->tree->lock);
    lock_take(&kernel->lock);
    struct loan *loan = cache->loan;
    loan->closed_ns = clock_now_ns();
    if (--loan->holders == 0)
        make_idle(loan);
    /* The caller was killed during its open, and no FORGET is left to end the loan. */
    if (cache->node->lookups == 0)
        end_if_idle(loan);
    lock_release(&kernel->lock);
}

void lending_drop_unlent(struct page_cache *cache)
{
    if (!cache->kernel->closed_files_need_loans)
        return;
    lock_take(&cache->kernel->lock);
    /* A file that has outgrown its loan got cached handles all the same. */
    if (cache->loan && !cache->loan->is_move &&
        file_size(cache->file) > file_lent_bytes(cache->file))
        take_back(cache->loan);
    else if (!cache->loan && cache->given_bytes > 0)
        page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}

/* A drop that is under way may take the pages as soon as the kernel has them. */
bool lending_may_move(struct page_cache *cache)
{
    if (!file_is_moving(cache->file))
        return false;
    lock_take(&cache->kernel->lock);
    bool is_dropping = cache->is_stale || cache->sendings + cache->trimmings > 0;
    lock_release(&cache->kernel->lock);
    return !is_dropping;
}

void lending_end(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    end_if_idle(cache->loan);
    lock_release(&cache->kernel->lock);
}

void lending_recall(struct page_cache *cache)
{
    if (!file_has_moved_pages(cache->file))
        return;
    lock_take(&cache->kernel->lock);
    if (cache->loan && cache->loan->is_move)
        take_back(cache->loan);
    lock_release(&cache->kernel->lock);
}

void lending_note_loss(struct page_cache *cache, uint64_t offset, size_t size)
{
    if (file_note_loss(cache->file, offset, size))
        lending_recall(cache);
}

void lending_tick(struct kernel *kernel, uint64_t now_ns)
{
    unsigned recall_count = 0;

    lock_take(&kernel->lock);
    list_for_each (link, &kernel->idle_moves) {
        if (now_ns < loan_at(link)->closed_ns + LONGEST_IDLE_MOVE_NS ||
            recall_count++ == IDLE_RECALLS_PER_TICK)
            break;
        take_back(loan_at(link));
    }
    lock_release(&kernel->lock);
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
    if (cache->loan && !cache->loan->is_move && !file_borrow(cache->file) &&
        cache->given_bytes > file_lent_bytes(cache->file))
        page_cache_mark_stale(cache);
    lock_release(&cache->kernel->lock);
}

bool lending_is_ending(const struct page_cache *cache)
{
    assert_held(&cache->kernel->lock);
    return cache->loan->wants_recall || cache->kernel->pools->is_stopping;
}

/* ---- Restarts */

struct loan_state lending_state(struct page_cache *cache)
{
    struct loan_state state = {0};
    lock_take(&cache->kernel->lock);
    const struct loan *loan = cache->loan;
    if (loan)
        state = (struct loan_state){true, loan->is_move, loan->unseen_passes, loan->closed_ns};
    lock_release(&cache->kernel->lock);
    return state;
}

bool lending_restore(struct page_cache *cache, struct loan_state state)
{
    struct loan *loan = calloc(1, sizeof(*loan));
    if (!loan || (state.is_move && !file_restore_moving(cache->file, loan))) {
        free(loan);
        return false;
    }
    loan->is_move = state.is_move;
    loan->unseen_passes = state.unseen_passes;
    loan->closed_ns = state.closed_ns;
    lock_take(&cache->kernel->lock);
    make_idle(attach(loan, cache));
    lock_release(&cache->kernel->lock);
    return true;
}

void lending_restore_holder(struct page_cache *cache)
{
    lock_take(&cache->kernel->lock);
    hold(cache->loan);
    lock_release(&cache->kernel->lock);
}

/* ---- The store's hooks */

static bool take_back_copy(void *context)
{
    struct kernel *kernel = context;
    lock_take(&kernel->lock);
    bool has_idle = !list_is_empty(&kernel->idle_copies);
    if (has_idle)
        take_back(loan_at(kernel->idle_copies.next));
    lock_release(&kernel->lock);
    return has_idle;
}

static void show_uses_to_policy(void *context)
{
    struct kernel *kernel = context;
    lock_take(&kernel->lock);
    list_for_each (link, &kernel->held_loans)
        if (loan_at(link)->cache->given_bytes > 0)
            take_back(loan_at(link));
    list_for_each (link, &kernel->idle_moves) {
        struct loan *loan = loan_at(link);
        loan->prompt_credits = 0;
        if (loan->unseen_passes > 0)
            order(loan, &loan->wants_credit);
    }
    lock_release(&kernel->lock);
}

static void trim_strays(void *context)
{
    struct kernel *kernel = context;
    lock_take(&kernel->lock);
    for (struct loan *loan; (loan = store_next_straying(kernel->store));) {
        bool is_spent = loan->holders == 0 && !file_has_moved_pages(loan->cache->file);
        order(loan, is_spent ? &loan->wants_recall : &loan->wants_trim);
    }
    lock_release(&kernel->lock);
}

static void recall_moves(void *context)
{
    struct kernel *kernel = context;
    lock_take(&kernel->lock);
    list_for_each (link, &kernel->held_loans)
        if (loan_at(link)->is_move)
            take_back(loan_at(link));
    list_for_each (link, &kernel->idle_moves)
        take_back(loan_at(link));
    lock_release(&kernel->lock);
}

static size_t retrieve(void *context, uint64_t file_id, uint64_t offset, const struct iovec *parts,
                       int part_count)
{
    struct kernel *kernel = context;
    return retrieve_and_wait(&kernel->retrievals, kernel->connection.fd, file_id, offset, parts,
                             part_count);
}

struct lender lending_hooks(struct kernel *kernel)
{
    return (struct lender){.context = kernel,
                           .take_back = take_back_copy,
                           .on_turnover = show_uses_to_policy,
                           .on_strays = trim_strays,
                           .on_losses = recall_moves,
                           .retrieve = retrieve};
}
