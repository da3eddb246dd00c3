/* Looks after open files, for which no request may come. */
#include "check/apply_rules.h"
#include "kernel/lending.h"
#include "kernel/sampling.h"
#include "open/watch.h"
#include "pages/reread.h"
#include "upkeep/upkeep.h"

enum {
    IDLE_REVIEWS_PER_TICK = 6,
    REVIEWS_PER_HOLD = 64 /* of the tree's lock */
};

struct review_round {
    uint64_t now_ns;
    bool is_timed; /* and not an early one, which each change of the mount table brings */
};

static bool is_spent_keeper(const struct handle *handle)
{
    const struct node *node = handle->node;
    return handle->flags & O_PATH && !node->pending_changes &&
           (node->lookups == 0 || node_first_name(node));
}

struct handle_needs {
    bool uses_pages;  /* one relies on our pages */
    bool needs_ticks; /* one is still to be opened, or closed, by a tick */
};

/* Starts on the descriptors that are due. */
static struct handle_needs review_handles(struct upkeep *upkeep, struct contents *contents,
                                          uint64_t now_ns, struct handle **spent_keeper)
{
    struct handle_needs needs = {0};

    assert_held(&contents->files->lock);
    list_for_each (link, &contents->handles) {
        struct handle *handle = container_of(link, struct handle, link);
        bool is_deferred = !list_is_empty(&handle->deferred_link);
        needs.uses_pages |= is_deferred || handle_is_current(handle);
        needs.needs_ticks |= is_deferred || handle->flags & O_PATH;
        if (is_spent_keeper(handle)) {
            *spent_keeper = handle;
        } else if (is_deferred && now_ns >= handle->attach_due_ns) {
            handle->attach_due_ns = UINT64_MAX; /* until this try has ended */
            refresh_descriptor(upkeep, handle_hold(handle));
        }
    }
    return needs;
}

/* `delay_ns` comes out of the half of ttl that is kept in hand. */
static bool is_check_due(const struct tree *tree, const struct contents *contents, bool uses_pages,
                         uint64_t delay_ns)
{
    const struct node *node = contents->node;
    struct validity validity = open_file_validity(tree, node);
    /* A stat by name would tell the backing's kernel a size at which to cut off old descriptors. */
    bool is_wanted =
        node->ttl_ns && (uses_pages || node->status.traits->identity != IDENTITY_BY_NAME);

    /* Early by a tick, and by time for the stat and the kernel, so that a change shows in ttl. */
    validity.ttl_ns /= 2;
    validity.ttl_ns -= min_u64(validity.ttl_ns, HOUSEKEEPING_TICK_NS / 2);
    validity.ttl_ns += delay_ns;
    validity.refresh_ns += delay_ns;
    return (contents->page_cache.has_pages || is_wanted) &&
           freshness_within(tree, max_u64(file_checked_ns(contents->file), contents->gone_ns),
                            validity) != FRESH;
}

/* Where one listing can check many open files, it gets a moment's start on their own stats. */
static void check_if_due(struct upkeep *upkeep, struct contents *contents, bool uses_pages)
{
    struct node *node = contents->node;
    bool is_due = is_check_due(upkeep->tree, contents, uses_pages, 0);

    if (is_due && !is_check_due(upkeep->tree, contents, uses_pages, node->ttl_ns / 5) &&
        prefetch_note_check(
            upkeep, &container_of(contents->handles.next, struct handle, link)->opener, node))
        is_due = false;
    if (is_due || contents->page_cache.size == SIZE_IN_DOUBT)
        refresh_node(upkeep, node);
}

static void review(struct upkeep *upkeep, struct contents *contents, struct review_round round,
                   struct handle **spent_keeper)
{
    struct handle_needs needs = review_handles(upkeep, contents, round.now_ns, spent_keeper);

    check_if_due(upkeep, contents, needs.uses_pages);
    apply_rules_to_open_file(upkeep->checker, contents);
    if (contents->watch.is_idle)
        return;
    if (contents->page_cache.given_bytes > 0 && !file_is_uncached(contents->file) &&
        file_report_expiry(contents->file))
        page_cache_drop(&contents->page_cache);
    lending_review(&contents->page_cache);
    if (round.is_timed && !needs.needs_ticks)
        watch_review(contents);
    struct handle_counts handles = contents_count_handles_locked(contents);
    if (handles.cached > 0 && needs.uses_pages && !contents->watch.is_idle)
        reread_note_file(contents->file);
    if (handles_allow_sampling(handles) && !contents->watch.is_idle)
        sampling_review(&contents->page_cache);
    else
        sampling_end(&contents->page_cache);
}

/* Moves each to the end of its list, which may so change whenever the locks are let go. */
static void review_first(struct upkeep *upkeep, struct list *list, unsigned count,
                         struct review_round round)
{
    struct open_files *files = upkeep->files;

    while (count > 0) {
        unsigned batch = min_u64(count, REVIEWS_PER_HOLD);
        struct handle *spent_keeper = NULL;

        tree_lock(upkeep->tree);
        lock_take(&files->lock);
        for (count -= batch; batch > 0 && !list_is_empty(list); batch--) {
            struct contents *contents = container_of(list->next, struct contents, watch.link);
            list_move_to_end(list, &contents->watch.link);
            review(upkeep, contents, round, &spent_keeper);
        }
        lock_release(&files->lock);
        tree_unlock(upkeep->tree);
        if (spent_keeper)
            handle_close(spent_keeper);
    }
}

void review_open_files(struct upkeep *upkeep, uint64_t now_ns, bool is_timed)
{
    struct open_files *files = upkeep->files;
    struct review_round round = {now_ns, is_timed};

    lock_take(&files->lock);
    unsigned watched_count = files->watched_count, idle_count = files->open_count - watched_count;
    lock_release(&files->lock);
    if (round.is_timed)
        review_first(upkeep, &files->idle_contents, min_u64(idle_count, IDLE_REVIEWS_PER_TICK),
                     round);
    review_first(upkeep, &files->watched_contents, watched_count, round);
}
