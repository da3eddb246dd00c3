#include "check/apply_rules.h"
#include "kernel/lending.h"
#include "kernel/sampling.h"
#include "pages/reread.h"
#include "upkeep/upkeep.h"

#define COMPACT_AFTER_NS SECOND_NS

enum {
    COMPACT_TRIES = 256
};

static void run_review(struct job *job)
{
    struct upkeep *upkeep = container_of(job, struct upkeep, review_job);
    enum remount remount = backing_review(upkeep->backing);
    if (remount != REMOUNT_NONE) {
        tree_lock(upkeep->tree);
        tree_note_remount(upkeep->tree, remount == REMOUNT_OTHER);
        open_files_note_remount(upkeep->files, remount == REMOUNT_SAME);
        tree_unlock(upkeep->tree);
    }
    upkeep->is_reviewing = false;
}

static void watch_backing(struct upkeep *upkeep, bool mounts_changed, uint64_t now_ns)
{
    struct backing *backing = upkeep->backing;

    /* A filesystem can show in the mount table before it answers. */
    bool is_retry_due = backing_is_away(backing) && now_ns >= upkeep->reviewed_ns + SECOND_NS;
    /* One that was mounted above the backing may get its folder later, which is no mount event. */
    is_retry_due |= !backing_is_away(backing) && backing->is_path_missing;
    upkeep->wants_review |= mounts_changed || is_retry_due;
    if (!upkeep->wants_review || atomic_exchange(&upkeep->is_reviewing, true))
        return;
    upkeep->wants_review = false;
    upkeep->reviewed_ns = now_ns;
    workers_submit(upkeep->pools->jobs, &upkeep->review_job, run_review);
}

static bool is_spent_keeper(const struct handle *handle)
{
    const struct node *node = handle->node;
    return handle->flags & O_PATH && !node->pending_changes &&
           (node->lookups == 0 || node_first_name(node));
}

/* Starts on the descriptors that are due. Returns whether any handle relies on our pages. */
static bool review_handles(struct upkeep *upkeep, struct contents *contents, uint64_t now_ns,
                           struct handle **spent_keeper)
{
    bool uses_pages = false;

    assert_held(&contents->files->lock);
    list_for_each (link, &contents->handles) {
        struct handle *handle = container_of(link, struct handle, link);
        bool is_deferred = !list_is_empty(&handle->deferred_link);
        uses_pages |= is_deferred || handle_is_current(handle);
        if (is_spent_keeper(handle)) {
            *spent_keeper = handle;
        } else if (is_deferred && now_ns >= handle->attach_due_ns) {
            handle->attach_due_ns = UINT64_MAX; /* until this try has ended */
            refresh_descriptor(upkeep, handle_hold(handle));
        }
    }
    return uses_pages;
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

static void review_open_files(struct upkeep *upkeep, uint64_t now_ns)
{
    struct open_files *files = upkeep->files;
    struct handle *spent_keeper = NULL;

    tree_lock(upkeep->tree);
    lock_take(&files->lock);
    list_for_each (link, &files->open_contents) {
        struct contents *contents = container_of(link, struct contents, link);
        bool uses_pages = review_handles(upkeep, contents, now_ns, &spent_keeper);
        check_if_due(upkeep, contents, uses_pages);
        apply_rules_to_open_file(upkeep->checker, contents);
        if (contents->page_cache.given_bytes > 0 && !file_is_uncached(contents->file) &&
            file_report_expiry(contents->file))
            page_cache_drop(&contents->page_cache);
        lending_review(&contents->page_cache);
        struct handle_counts handles = contents_count_handles_locked(contents);
        if (handles.cached > 0 && uses_pages)
            reread_note_file(contents->file);
        if (handles_allow_sampling(handles))
            sampling_review(&contents->page_cache);
        else
            sampling_end(&contents->page_cache);
    }
    lock_release(&files->lock);
    contents_compact_closed(files, now_ns - min_u64(now_ns, COMPACT_AFTER_NS), COMPACT_TRIES);
    trim_review_budget(upkeep);
    tree_unlock(upkeep->tree);
    if (spent_keeper)
        handle_close(spent_keeper);
}

void upkeep_tick(struct upkeep *upkeep, bool mounts_changed)
{
    uint64_t now_ns = clock_now_ns();
    const _Atomic uint64_t *totals = upkeep->counters->totals;

    if (mounts_changed)
        upkeep->kernel->busy.is_outdated = true;
    watch_backing(upkeep, mounts_changed, now_ns);
    sampling_tick(upkeep->kernel,
                  totals[COUNT_HITS] + totals[COUNT_MISSES] + totals[COUNT_KERNEL_HITS],
                  totals[COUNT_MISSES]);
    review_open_files(upkeep, now_ns);
    lending_balance(upkeep->kernel);
    resolver_expire(upkeep->resolver, now_ns);
    prefetch_resume(upkeep);
    reread_if_due(upkeep, now_ns);
    trim_if_needed(upkeep);
}
