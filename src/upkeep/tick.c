#include "kernel/control_entry.h"
#include "kernel/lending.h"
#include "kernel/sampling.h"
#include "open/early_opens.h"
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
        early_opens_close(upkeep->files, UINT64_MAX);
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

void upkeep_tick(struct upkeep *upkeep, bool mounts_changed, bool is_timed)
{
    uint64_t now_ns = clock_now_ns();
    const _Atomic uint64_t *totals = upkeep->counters->totals;

    if (mounts_changed)
        upkeep->kernel->busy.is_outdated = true;
    watch_backing(upkeep, mounts_changed, now_ns);
    control_entry_keep(upkeep->kernel);
    sampling_tick(upkeep->kernel,
                  totals[COUNT_HITS] + totals[COUNT_MISSES] + totals[COUNT_KERNEL_HITS],
                  totals[COUNT_MISSES]);
    review_open_files(upkeep, now_ns, is_timed);
    tree_lock(upkeep->tree);
    early_opens_close(upkeep->files, now_ns - min_u64(now_ns, EARLY_OPEN_NS));
    contents_compact_closed(upkeep->files, now_ns - min_u64(now_ns, COMPACT_AFTER_NS),
                            COMPACT_TRIES);
    trim_review_budget(upkeep);
    tree_unlock(upkeep->tree);
    lending_balance(upkeep->kernel);
    resolver_expire(upkeep->resolver, now_ns);
    prefetch_resume(upkeep);
    reread_if_due(upkeep, now_ns);
    trim_if_needed(upkeep);
}
