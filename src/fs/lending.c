#include "fs/lending.h"

#include <stdlib.h>

#include "fs/notify.h"

/* Each costs a look-up of every page, and eight put a page above nearly any rival. */
enum {
    MOST_CREDITED_PASSES = 8
};

/* Guarded by the tree's lock. */
struct loan {
    struct list link; /* in the fs's held or idle loans */
    struct contents *contents;
    unsigned holders, unseen_passes;
    uint64_t ended_bytes;
    struct job credit_job;
};

#define LOAN_BYTES (sizeof(struct loan) + ALLOCATION_OVERHEAD_BYTES)

static bool may_lend(const struct contents *contents)
{
    return !file_must_see_reads(contents->file) && !contents->fs->config.store.trace;
}

bool lending_open(struct contents *contents)
{
    struct fs *fs = contents->fs;
    struct loan *loan = contents->loan;

    if (!may_lend(contents) || !file_borrow(contents->file))
        return false;
    if (loan) { /* the first pass fills the copy, so we see it */
        loan->unseen_passes += loan->unseen_passes < MOST_CREDITED_PASSES;
    } else if ((loan = calloc(1, sizeof(*loan)))) {
        list_init(&loan->link);
        loan->contents = contents;
        contents->loan = loan;
        fs->tree.used_bytes += LOAN_BYTES;
    } else {
        file_repay(contents->file);
        return false;
    }
    loan->holders++;
    list_move_to_end(&fs->held_loans, &loan->link);
    return true;
}

void lending_close(struct contents *contents)
{
    if (--contents->loan->holders == 0)
        list_move_to_end(&contents->fs->idle_loans, &contents->loan->link);
}

static void run_credit(struct job *job)
{
    struct loan *loan = container_of(job, struct loan, credit_job);
    file_credit_passes(loan->contents->file, loan->ended_bytes, loan->unseen_passes);
    node_put(loan->contents->fs, loan->contents->node);
    free(loan);
}

void lending_end(struct contents *contents)
{
    struct fs *fs = contents->fs;
    struct loan *loan = contents->loan;
    if (!loan || loan->holders > 0)
        return;
    list_remove(&loan->link);
    contents->loan = NULL;
    fs->tree.used_bytes -= LOAN_BYTES;
    loan->ended_bytes = file_lent_bytes(contents->file);
    file_repay(contents->file);
    if (loan->unseen_passes == 0 || fs->is_stopping) {
        free(loan);
        return;
    }
    contents->node->references++;
    workers_submit(fs->chore_workers, &loan->credit_job, run_credit);
}

void lending_review(struct contents *contents)
{
    if (contents->loan && !file_borrow(contents->file) &&
        contents->kernel.given_bytes > file_lent_bytes(contents->file))
        notify_drop_pages_locked(contents);
}

static bool take_back(void *context)
{
    struct fs *fs = context;
    tree_lock(&fs->tree);
    bool has_idle = !list_is_empty(&fs->idle_loans);
    if (has_idle) {
        struct contents *contents = container_of(fs->idle_loans.next, struct loan, link)->contents;
        notify_drop_pages_locked(contents);
        lending_end(contents);
    }
    tree_unlock(&fs->tree);
    return has_idle;
}

static void probe_held_loans(void *context)
{
    struct fs *fs = context;
    tree_lock(&fs->tree);
    list_for_each (link, &fs->held_loans) {
        struct contents *contents = container_of(link, struct loan, link)->contents;
        if (contents->kernel.given_bytes > 0)
            notify_drop_pages_locked(contents);
    }
    tree_unlock(&fs->tree);
}

struct lender lending_hooks(struct fs *fs)
{
    return (struct lender){.context = fs, .take_back = take_back, .on_turnover = probe_held_loans};
}
