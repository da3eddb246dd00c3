/* Carries out what pages/reread.h asks for, one read at a time. */
#include "pages/reread.h"

#include "check/apply_rules.h"
#include "check/hidden.h"
#include "check/opening.h"
#include "upkeep/upkeep.h"

enum {
    TIME_SHARE = 64 /* leaves room within 2% for the close, which is not timed */
};

/* Returns a reference, or NULL. */
static struct node *find_file(struct upkeep *upkeep, uint64_t id)
{
    tree_lock(upkeep->tree);
    struct node *node = tree_node(upkeep->tree, id);
    /* s3fs and rclone may not have uploaded what a writer has written. */
    bool is_fit = node && node->ttl_ns < FOREVER_NS && node_first_name(node) &&
                  !node->pending_changes && node_contents(upkeep->checker, node) &&
                  contents_count_handles(node->contents).writers == 0;
    node = is_fit ? node_get(node) : NULL;
    tree_unlock(upkeep->tree);
    return node;
}

static void compare(struct upkeep *upkeep, struct node *node, struct page_range range)
{
    struct contents *contents = node->contents;
    struct opened opened;

    contents->own_opens++;
    bool is_open = open_for_cache(upkeep->checker, node, &opened) == 0;
    if (is_open && reread_compare(contents->file, opened.descriptor, opened.generation, range))
        note_hidden_change(upkeep->checker, node);
    if (is_open)
        descriptor_retire(opened.descriptor);
    contents->closing_ns = clock_now_ns();
    contents->own_opens--;
}

static void run_job(struct job *job)
{
    struct upkeep *upkeep = container_of(job, struct upkeep, reread_job);
    uint64_t started_ns = clock_now_ns(), next_ns = 0;
    struct page_range range;

    /* Quick reads follow one another, until the pause that they owe reaches the next tick. */
    while (next_ns < started_ns + HOUSEKEEPING_TICK_NS && !upkeep->pools->is_stopping &&
           !upkeep->pools->is_pausing && reread_take(upkeep->files->store, &range)) {
        struct node *node = find_file(upkeep, range.file_id);
        if (node && reread_narrow(node->contents->file, &range))
            compare(upkeep, node, range);
        node_put(upkeep->tree, node);
        next_ns = started_ns + (clock_now_ns() - started_ns) * TIME_SHARE;
    }
    upkeep->next_reread_ns = next_ns;
}

void reread_if_due(struct upkeep *upkeep, uint64_t now_ns)
{
    if (now_ns < upkeep->next_reread_ns || !reread_is_wanted(upkeep->files->store))
        return;
    upkeep->next_reread_ns = UINT64_MAX;
    workers_submit(upkeep->pools->refreshes, &upkeep->reread_job, run_job);
}
